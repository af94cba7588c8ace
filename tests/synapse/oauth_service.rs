//! A stand-in for an OAuth 2.0 service, written from the Matrix specification and RFCs 6749, 7591,
//! 7636 and 8628. Its tokens stand for a real Synapse login, and expire when a test says so.

use std::sync::{Arc, Mutex};

use base64::Engine;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::lab::http;
use crate::proxy::{Request, Treat, intercept};
use crate::world::*;

const CLIENT: &str = "registered-client";
const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";

#[derive(Default)]
pub struct Service {
    url: String,
    has_device_flow: bool,
    scope: String,
    challenge: String,
    is_confirmed: bool,
    /// Synapse's token for the device.
    real: String,
    issued: usize,
    pub access: Option<String>,
    pub refresh: Option<String>,
}

pub fn serve(world: &mut World, has_device_flow: bool) -> Arc<Mutex<Service>> {
    let service = Arc::new(Mutex::new(Service { has_device_flow, ..Service::default() }));
    let (shared, bot) = (service.clone(), world.bot.clone());
    intercept(world, move |request| shared.lock().unwrap().treat(request, &bot));
    service.lock().unwrap().url = text(&world.config["homeserver"]);
    service
}

fn refuse(error: &str) -> Treat {
    Treat::Json(400, json!({"error": error}))
}

impl Service {
    /// What a person's browser does with the page that the bot names. Gives where it ends.
    pub fn visit(&mut self, page: &str) -> String {
        let path = page.strip_prefix(&self.url).unwrap().to_owned();
        let visit = Request { method: "GET".into(), path, token: None, body: Value::Null };
        self.is_confirmed = true;
        let Some(back) = visit.query("redirect_uri") else { return String::new() };
        let asked = |key| visit.query(key).unwrap();
        assert_eq!(
            ["client_id", "response_type", "code_challenge_method"].map(asked),
            [CLIENT, "code", "S256"]
        );
        (self.scope, self.challenge) = (asked("scope"), asked("code_challenge"));
        format!("{back}?code=the-code&state={}", asked("state"))
    }

    fn metadata(&self) -> Value {
        let at = |path: &str| format!("{}/oauth/{path}", self.url);
        let mut metadata = json!({
            "issuer": format!("{}/", self.url),
            "authorization_endpoint": at("authorize"), "token_endpoint": at("token"),
            "registration_endpoint": at("register"), "revocation_endpoint": at("revoke"),
            "response_types_supported": ["code"], "response_modes_supported": ["query", "fragment"],
            "grant_types_supported": ["authorization_code", "refresh_token"],
            "code_challenge_methods_supported": ["S256"],
        });
        if self.has_device_flow {
            metadata["device_authorization_endpoint"] = json!(at("device"));
            metadata["grant_types_supported"].as_array_mut().unwrap().push(json!(DEVICE_CODE));
        }
        metadata
    }

    fn treat(&mut self, request: &Request, bot: &User) -> Treat {
        let body = &request.body;
        match request.path.as_str() {
            "/_matrix/client/v1/auth_metadata" => Treat::Json(200, self.metadata()),
            "/oauth/register" if text(&body["client_uri"]).starts_with("https://") => {
                Treat::Json(201, json!({"client_id": CLIENT}))
            }
            path if path.starts_with("/oauth/") && body["client_id"] != CLIENT => {
                refuse("invalid_client")
            }
            "/oauth/device" => {
                (self.scope, self.is_confirmed) = (text(&body["scope"]), false);
                let page = format!("{}/oauth/link", self.url);
                Treat::Json(
                    200,
                    json!({"device_code": "the-code", "user_code": "WDJB", "verification_uri": page, "expires_in": 600, "interval": 1}),
                )
            }
            "/oauth/token" => self.token(body, bot),
            path if path.ends_with("/login") || path.ends_with("/refresh") => {
                Treat::Json(404, json!({"errcode": "M_UNRECOGNIZED"}))
            }
            _ if request.token.is_none() => Treat::Pass,
            _ if request.token == self.access => Treat::Instead(
                Request { token: Some(self.real.clone()), ..request.clone() },
                Box::new(|_| {}),
            ),
            _ => Treat::Json(
                401,
                json!({"errcode": "M_UNKNOWN_TOKEN", "error": "expired", "soft_logout": true}),
            ),
        }
    }

    fn token(&mut self, form: &Value, bot: &User) -> Treat {
        let proof = Sha256::digest(text(&form["code_verifier"]));
        let is_proven =
            base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(proof) == self.challenge;
        match text(&form["grant_type"]).as_str() {
            "refresh_token" if self.refresh.as_deref() == form["refresh_token"].as_str() => {}
            DEVICE_CODE if !self.is_confirmed => return refuse("authorization_pending"),
            DEVICE_CODE if form["device_code"] == "the-code" => self.log_in(bot),
            "authorization_code" if form["code"] == "the-code" && is_proven => self.log_in(bot),
            _ => return refuse("invalid_grant"),
        }
        self.issued += 1;
        [self.access, self.refresh] =
            ["access", "refresh"].map(|it| Some(format!("secret-{it}-{}", self.issued)));
        Treat::Json(
            200,
            json!({"token_type": "Bearer", "access_token": self.access, "refresh_token": self.refresh, "expires_in": 300}),
        )
    }

    fn log_in(&mut self, bot: &User) {
        assert!(self.scope.contains("client:api:*"), "{}", self.scope);
        let device =
            self.scope.split(' ').find_map(|scope| scope.split_once("client:device:")).unwrap().1;
        self.real = log_in_as(bot, device).token;
    }
}

pub fn log_in_as(user: &User, device: &str) -> User {
    let identifier = json!({"type": "m.id.user", "user": user.id});
    let login = json!({"type": "m.login.password", "identifier": identifier, "password": PASSWORD, "device_id": device});
    User::from_login(
        &user.url,
        &http("POST", &format!("{}/_matrix/client/v3/login", user.url), None, &login).unwrap(),
    )
}
