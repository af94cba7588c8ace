//! A proxy on loopback between the bot and Synapse, for faults that Synapse cannot be made to show.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use reqwest::Url;
use serde_json::Value;

use crate::lab::http;
use crate::world::World;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With its query.
    pub path: String,
    pub token: Option<String>,
    /// A form arrives as an object.
    pub body: Value,
}

impl Request {
    pub fn is(&self, method: &str, part: &str) -> bool {
        self.method == method && self.path.contains(part)
    }

    fn url(&self) -> Url {
        Url::parse(&format!("http://proxy{}", self.path)).unwrap()
    }

    pub fn query(&self, key: &str) -> Option<String> {
        self.url().query_pairs().find(|(name, _)| name == key).map(|(_, value)| value.into_owned())
    }

    pub fn set_query(&mut self, key: &str, value: Option<&str>) {
        let (old, mut new) = (self.url(), self.url());
        let kept = old.query_pairs().filter(|(name, _)| name != key);
        new.query_pairs_mut().clear().extend_pairs(kept).extend_pairs(value.map(|it| (key, it)));
        self.path = format!("{}?{}", new.path(), new.query().unwrap_or_default());
    }
}

pub enum Treat {
    Pass,
    /// The status, any extra header lines, and the body. Synapse never sees the request.
    Answer(u16, &'static str, &'static str),
    Reset,
    /// Says nothing until the bot gives up.
    Hang,
    /// Synapse handles it, and half of its answer arrives.
    Truncate,
    /// Synapse handles it, and no answer arrives.
    LoseReply,
    Rewrite(Box<dyn FnOnce(&mut Value) + Send>),
    /// Like `Answer`, with a body that is made on the spot.
    Json(u16, Value),
    Redirect(String),
    /// Synapse gets this request in its place, and its answer is rewritten.
    Instead(Request, Box<dyn FnOnce(&mut Value) + Send>),
}

/// Puts a proxy in front of the world's homeserver. Returns the requests that it has seen.
pub fn intercept(
    world: &mut World,
    treat: impl Fn(&Request) -> Treat + Send + Sync + 'static,
) -> Arc<Mutex<Vec<Request>>> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    world.config["homeserver"] = format!("http://{}", listener.local_addr().unwrap()).into();
    let (seen, upstream) = (Arc::new(Mutex::new(Vec::new())), world.bot.url.clone());
    let log = seen.clone();
    let treat = Arc::new(move |request: &Request| {
        log.lock().unwrap().push(request.clone());
        treat(request)
    });
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (treat, upstream) = (treat.clone(), upstream.clone());
            std::thread::spawn(move || serve(stream, &upstream, &*treat));
        }
    });
    seen
}

fn serve(mut stream: TcpStream, upstream: &str, treat: &dyn Fn(&Request) -> Treat) -> Option<()> {
    let mut reader = BufReader::new(stream.try_clone().ok()?);
    let head: Vec<String> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| {
        head.iter()
            .find_map(|line| {
                line.split_once(": ").filter(|(key, _)| key.eq_ignore_ascii_case(name))
            })
            .map(|(_, value)| value)
    };
    let mut body = vec![0; header("content-length").map_or(Some(0), |length| length.parse().ok())?];
    reader.read_exact(&mut body).ok()?;
    let mut start = head.first()?.split(' ').map(str::to_owned);
    let request = Request {
        method: start.next()?,
        path: start.next()?,
        token: header("authorization").and_then(|it| it.strip_prefix("Bearer ")).map(str::to_owned),
        body: match header("content-type") {
            Some("application/x-www-form-urlencoded") => {
                let form = Url::parse(&format!("http://proxy/?{}", String::from_utf8_lossy(&body)))
                    .ok()?;
                form.query_pairs().collect()
            }
            _ => serde_json::from_slice(&body).unwrap_or_default(),
        },
    };
    let send = |it: &Request| {
        http(&it.method, &format!("{upstream}{}", it.path), it.token.as_deref(), &it.body)
    };
    let forward = || send(&request);
    let as_sent = |reply: Result<Value, crate::lab::Refusal>| {
        reply.map_or_else(|no| (no.status, no.body), |body| (200, body.to_string()))
    };
    let rewritten = |request: &Request, rewrite: Box<dyn FnOnce(&mut Value) + Send>| {
        as_sent(send(request).map(|mut body| {
            rewrite(&mut body);
            body
        }))
    };
    let mut extra = String::new();
    let (status, body) = match treat(&request) {
        Treat::Pass => as_sent(forward()),
        Treat::Answer(status, headers, body) => {
            extra = headers.to_owned();
            (status, body.to_owned())
        }
        Treat::Json(status, body) => {
            extra = "Content-Type: application/json\r\n".to_owned();
            (status, body.to_string())
        }
        Treat::Redirect(to) => {
            extra = format!("Location: {to}\r\n");
            (301, String::new())
        }
        Treat::Reset => return None,
        Treat::Hang => return reader.read(&mut [0]).ok().map(drop),
        Treat::Truncate => {
            let (status, body) = as_sent(forward());
            (status, body.chars().take(body.chars().count() / 2).collect())
        }
        Treat::LoseReply => return forward().ok().map(drop),
        Treat::Rewrite(rewrite) => rewritten(&request, rewrite),
        Treat::Instead(other, rewrite) => rewritten(&other, rewrite),
    };
    write!(
        stream,
        "HTTP/1.1 {status} X\r\n{extra}Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
    .ok()
}
