//! Logs in by OAuth 2.0, with a person at a browser.

use matrix_sdk::SessionTokens;
use matrix_sdk::authentication::oauth::registration::{
    ApplicationType, ClientMetadata, Localized, OAuthGrantType,
};
use matrix_sdk::{Client, utils::UrlOrQuery};
use oauth2::basic::BasicClient;
use oauth2::{
    DeviceAuthorizationUrl, Scope, StandardDeviceAuthorizationResponse, TokenResponse, TokenUrl,
};
use reqwest::Url;
use ruma::DeviceId;
use ruma::api::client::discovery::get_authorization_server_metadata::v1::AuthorizationServerMetadata;
use ruma::serde::Raw;

use super::error::tidy;
use super::login::{Grant, Origin};
use super::server::build;
use super::{LoginError, Server};

/// Nothing listens there. The person copies the address that their browser ends at, which also
/// works when the bot is on another machine.
const REDIRECT: &str = "http://127.0.0.1/svalinn";

/// What the person has to do.
pub enum Errand {
    /// Open the page and confirm or enter the code.
    Confirm { page: String, code: String },
    /// Open the page, and bring back the address that it leads to.
    Fetch { page: String },
}

/// A homeserver's OAuth service.
pub struct OAuth {
    server: Server,
    client: Client,
    metadata: AuthorizationServerMetadata,
}

fn failed(cause: impl std::error::Error + 'static) -> LoginError {
    let causes = std::iter::successors(Some(&cause as &dyn std::error::Error), |it| it.source());
    LoginError::OAuth(tidy(&causes.last().map(ToString::to_string).unwrap_or_default()))
}

impl OAuth {
    /// `None` if the homeserver has none.
    pub async fn of(server: &Server) -> Option<Self> {
        let client = build(server.builder(true)).await.ok()?;
        let metadata = client.oauth().server_metadata().await.ok()?;
        Some(Self { server: server.clone(), client, metadata })
    }

    /// Takes the device flow where there is one. `person` does the errand and gives its result.
    pub async fn log_in(
        self,

        person: impl FnOnce(Errand) -> Result<String, String>,
    ) -> Result<Grant, LoginError> {
        let (oauth, device) = (self.client.oauth(), DeviceId::new());
        let redirect = Url::parse(REDIRECT).map_err(failed)?;
        let by_device = self.metadata.device_authorization_endpoint.clone();
        let flow = match by_device {
            Some(_) => OAuthGrantType::DeviceCode,
            None => OAuthGrantType::AuthorizationCode { redirect_uris: vec![redirect.clone()] },
        };
        // A client must name an https page of its own, and a bot has only its homeserver's.
        let page = format!("https://{}/", self.server.url().host_str().unwrap_or_default());
        let page = Localized::new(Url::parse(&page).map_err(failed)?, []);
        let mut about = ClientMetadata::new(ApplicationType::Native, vec![flow], page);
        about.client_name = Some(Localized::new("Svalinn".to_owned(), []));
        let about = Raw::new(&about).map_err(failed)?;
        let id = oauth.register_client(&about).await.map_err(failed)?.client_id;

        let tokens = if let Some(endpoint) = by_device {
            // matrix-sdk keeps this flow to itself, for logins by QR code.
            let http = oauth2_reqwest::ReqwestClient::from(self.server.http.client.clone());
            let client = BasicClient::new(id.clone())
                .set_device_authorization_url(DeviceAuthorizationUrl::from_url(endpoint))
                .set_token_uri(TokenUrl::from_url(self.metadata.token_endpoint.clone()));
            let scopes = ["api:*".to_owned(), format!("device:{device}")];
            let scopes = scopes.map(|scope| Scope::new(format!("urn:matrix:client:{scope}")));
            let asked: StandardDeviceAuthorizationResponse = client
                .exchange_device_code()
                .add_scopes(scopes)
                .request_async(&http)
                .await
                .map_err(failed)?;
            let page = asked.verification_uri_complete().map(|page| page.secret().clone());
            let page = tidy(&page.unwrap_or_else(|| asked.verification_uri().to_string()));
            person(Errand::Confirm { page, code: tidy(asked.user_code().secret()) })
                .map_err(LoginError::OAuth)?;
            let exchange = client.exchange_device_access_token(&asked);
            let reply =
                exchange.request_async(&http, tokio::time::sleep, None).await.map_err(failed)?;
            SessionTokens {
                access_token: reply.access_token().secret().clone(),
                refresh_token: reply.refresh_token().map(|token| token.secret().clone()),
            }
        } else {
            let begun =
                oauth.login(redirect, Some(device), None, None).build().await.map_err(failed)?;
            let brought =
                person(Errand::Fetch { page: begun.url.into() }).map_err(LoginError::OAuth)?;
            let wrong = |_| {
                LoginError::OAuth(format!("that is not the address that starts with {REDIRECT}"))
            };
            let brought = UrlOrQuery::Url(Url::parse(&brought).map_err(wrong)?);
            Box::pin(oauth.finish_login(brought)).await.map_err(failed)?;
            self.client.session_tokens().ok_or(LoginError::NoGrant)?
        };
        Ok(self.server.identify(tokens, Origin::OAuth(id.to_string())).await?)
    }
}
