//! Carries the bot's requests to the model, through whatever faults there are, and past the checks.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, pending};
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::checks::{self, BOT, Facts};
use super::model::{Model, Reply};
use crate::matrix::{Call, Error, Link, SyncCall};
use crate::values::time::Timestamp;

/// Far more than any story needs.
const MAX_REQUESTS: usize = 30_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// In percent: a request or its reply is lost, hangs, or is slow.
    pub loss: u8,
    pub is_down: bool,
    /// The least time between two of the bot's events, in milliseconds.
    pub rate_limit: u64,
    /// The bot dies once this many more of its writes have been carried out.
    pub crash_in: Option<usize>,
}

pub struct Scene {
    pub model: Model,
    pub facts: Facts,
    pub faults: Faults,
    pub random: fastrand::Rng,
    pub requests: usize,
    pub next_turn: u64,
}

pub struct Network {
    pub scene: RefCell<Scene>,
    /// Fires when the model or the faults may have changed.
    pub changed: Notify,
    pub crashed: Notify,
}

enum Luck {
    Fine,
    NeverArrives,
    ReplyLost,
}

impl Network {
    pub fn scene(&self) -> RefMut<'_, Scene> {
        let mut scene = self.scene.borrow_mut();
        scene.model.now = Timestamp::now().0;
        scene
    }

    async fn travel(&self) {
        let millis = {
            let Scene { random, faults, .. } = &mut *self.scene();
            if random.u8(..100) < faults.loss / 2 { random.u64(..4000) } else { random.u64(2..40) }
        };
        sleep(Duration::from_millis(millis)).await;
    }

    async fn exchange(
        &self,
        patience: Duration,
        serve: impl AsyncFnOnce() -> Result<Reply, Error>,
    ) -> Result<Vec<u8>, Error> {
        let (luck, hangs) = {
            let Scene { random, faults, requests, .. } = &mut *self.scene();
            *requests += 1;
            assert!(*requests < MAX_REQUESTS, "the bot never stops asking");
            let luck = match random.u8(..100) < faults.loss {
                _ if faults.is_down => Luck::NeverArrives,
                true if random.bool() => Luck::NeverArrives,
                true => Luck::ReplyLost,
                false => Luck::Fine,
            };
            (luck, random.u8(..8) == 0)
        };
        self.travel().await;
        let reply = if matches!(luck, Luck::NeverArrives) { None } else { Some(serve().await?) };
        self.travel().await;
        match reply.filter(|_| matches!(luck, Luck::Fine)) {
            Some(Ok(body)) => Ok(body.to_string().into_bytes()),
            Some(Err((status, code))) => Err(Error::from_reply(
                status,
                None,
                json!({"errcode": code}).to_string().as_bytes(),
            )),
            None if hangs => {
                sleep(patience.min(Duration::from_secs(40))).await;
                Err(Error::Unavailable("timed out".into()))
            }
            None => Err(Error::Status(502)),
        }
    }

    fn serve(&self, call: &Call) -> Result<Reply, Error> {
        let Scene { model, facts, faults, next_turn, .. } = &mut *self.scene();
        let path: Vec<&str> = call.path.iter().map(String::as_str).collect();
        let body = call.body.as_ref().map(|(_, bytes)| serde_json::from_slice(bytes).unwrap());
        let (is_write, before) = (body.is_some(), model.events.len());
        if is_write && path[0] == "rooms" {
            if model.now < *next_turn {
                return Err(Error::RateLimited(Some(Duration::from_millis(
                    *next_turn - model.now,
                ))));
            }
            *next_turn = model.now + faults.rate_limit;
        }
        let reply =
            model.handle(BOT, call.method.as_str(), &path, &call.query, body.unwrap_or_default());
        assert!(reply != Err((400, "M_UNKNOWN")), "the bot tried to deny its own server");
        if model.events.len() > before {
            self.changed.notify_waiters();
            faults.crash_in = faults.crash_in.map(|left| left.saturating_sub(1));
            checks::write(model, facts, &model.events[before]);
        }
        Ok(reply)
    }
}

/// One run of the bot's way to the network.
pub struct Connection(pub Rc<Network>);

impl Link for Connection {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>> {
        Box::pin(self.0.exchange(call.timeout, async move || {
            let reply = self.0.serve(&call);
            if self.0.scene().faults.crash_in.take_if(|left| *left == 0).is_some() {
                self.0.crashed.notify_one();
                pending::<()>().await;
            }
            reply
        }))
    }

    fn sync(&self, call: SyncCall) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>> {
        let network = &self.0;
        Box::pin(network.exchange(call.timeout, async move || {
            let since = call.since.as_deref();
            let news = async {
                while !network.scene().model.has_news(since) && !network.scene().faults.is_down {
                    network.changed.notified().await;
                }
            };
            let _ = timeout(call.wait, news).await;
            let (scene, limit) =
                (network.scene(), call.filter["room"]["timeline"]["limit"].as_u64().unwrap());
            match scene.faults.is_down {
                true => Err(Error::Status(502)),
                false => Ok(Ok(scene.model.sync(BOT, since, limit as usize))),
            }
        }))
    }
}
