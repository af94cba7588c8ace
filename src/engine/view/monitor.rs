//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{StatusCode, Uri};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::config::Health;
use crate::matrix::{Error, POLL, Restriction};
use crate::values::time::Timestamp;

#[derive(Debug, Default)]
pub struct Vitals {
    pub last_sync: Option<Instant>,

    /// Why the bot cannot work, if that is known.
    pub failure: Option<String>,
    /// Since when the account is locked or suspended. It ends once the moderators have been told.
    pub restriction: Option<(Restriction, Timestamp)>,
    /// Every room has been checked once.
    pub ready: bool,
}

pub struct Monitor {
    vitals: Mutex<Vitals>,
    began: Instant,
    sync_stall: Duration,
    registry: Registry,
    sync_age: Gauge,
    writes: Family<[(&'static str, &'static str); 1], Counter>,
    /// Fires when a lock or suspension is first met.
    pub restricted: tokio::sync::Notify,
    pub protected_rooms: Gauge,
    pub rooms_out_of_line: Gauge,
    pub queue_depth: Gauge,
    pub rule_to_acl: Histogram,
}

impl Monitor {
    pub fn new(request_timeout: Duration) -> Self {
        let mut registry = Registry::with_prefix("svalinn");
        let mut gauge = |name: &str, help: &str| {
            let gauge = Gauge::default();
            registry.register(name, help, gauge.clone());
            gauge
        };
        let sync_age = gauge("sync_age_seconds", "Time since the last successful sync");
        let protected_rooms = gauge("protected_rooms", "Rooms that the bot is to protect");
        let rooms_out_of_line = gauge(
            "rooms_out_of_line",
            "Protected rooms that do not yet, or cannot, follow the lists",
        );
        let queue_depth = gauge("queue_depth", "Writes that are waiting");
        let (writes, rule_to_acl) =
            (Family::default(), Histogram::new(exponential_buckets(0.05, 2.0, 14)));
        registry.register("writes", "Writes to the homeserver by result", writes.clone());
        registry.register(
            "rule_to_acl_seconds",
            "Time from a server rule to a room's ACL",
            rule_to_acl.clone(),
        );
        let (vitals, began, sync_stall) =
            (Mutex::default(), Instant::now(), POLL + request_timeout + Duration::from_secs(10));
        Self {
            vitals,
            began,
            sync_stall,
            registry,
            sync_age,
            writes,
            restricted: Default::default(),
            protected_rooms,
            rooms_out_of_line,
            queue_depth,
            rule_to_acl,
        }
    }

    pub fn vitals(&self) -> MutexGuard<'_, Vitals> {
        self.vitals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note_restriction(&self, restriction: Restriction) {
        self.vitals().restriction.get_or_insert_with(|| {
            tracing::error!("{}; waiting for that", Error::Restricted(restriction));
            self.restricted.notify_one();
            (restriction, Timestamp::now())
        });
    }

    pub fn count_write(&self, error: Option<&Error>) {
        let result = match error {
            None => "ok",
            Some(Error::RateLimited(_)) => "rate_limited",
            Some(Error::Unavailable(_) | Error::Status(_)) => "failed",
            Some(_) => "refused",
        };
        self.writes.get_or_create(&[("result", result)]).inc();
    }

    fn health(&self, now: Instant) -> Result<(), String> {
        let vitals = self.vitals();
        if let Some((restriction, _)) = vitals.restriction {
            return Err(Error::Restricted(restriction).to_string());
        }
        match &vitals.failure {
            Some(failure) => Err(failure.clone()),
            None if vitals.last_sync.is_none() => {
                Err("not connected to the homeserver yet".to_owned())
            }
            None if vitals
                .last_sync
                .is_some_and(|last| now.duration_since(last) > self.sync_stall) =>
            {
                Err("sync has stalled".to_owned())
            }
            None => Ok(()),
        }
    }

    fn answer(&self, config: &Health, path: &str) -> (u16, String) {
        match (path, self.health(Instant::now())) {
            (_, Ok(())) if path == config.path || path == "/healthz" => {
                (config.healthy_status, "ok\n".to_owned())
            }
            (_, Err(why)) if path == config.path || path == "/healthz" => {
                (config.unhealthy_status, why + "\n")
            }
            ("/readyz", Ok(())) if self.vitals().ready => (200, "ready\n".to_owned()),
            ("/readyz", health) => {
                (503, health.err().unwrap_or_else(|| "still checking rooms".to_owned()) + "\n")
            }
            ("/metrics", _) => {
                let age = self.vitals().last_sync.unwrap_or(self.began).elapsed().as_secs();
                self.sync_age.set(age.try_into().unwrap_or(i64::MAX));
                let mut text = String::new();
                let encoded = prometheus_client::encoding::text::encode(&mut text, &self.registry);
                (if encoded.is_ok() { 200 } else { 500 }, text)
            }
            _ => (404, "try /healthz, /readyz or /metrics\n".to_owned()),
        }
    }

    /// Binds, then serves in the background. It shares the engine's thread, so it cannot answer
    /// for an engine that is stuck.
    pub async fn serve(self: Arc<Self>, config: Health) -> std::io::Result<()> {
        let listener = tokio::net::TcpListener::bind(config.listen).await?;
        let routes = Router::new().fallback(async move |uri: Uri| {
            let (status, body) = self.answer(&config, uri.path());
            (StatusCode::from_u16(status).unwrap_or_default(), body)
        });
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn health_fails_while_sync_stalls() {
        let (monitor, now) = (Monitor::new(Duration::from_secs(20)), Instant::now());
        let later = now + Duration::from_secs(61);
        assert!(monitor.health(now).is_err());
        *monitor.vitals() = Vitals { last_sync: Some(now), ..Vitals::default() };
        assert_eq!(monitor.health(now), Ok(()));
        assert_eq!(monitor.health(later), Err("sync has stalled".into()));
        monitor.vitals().last_sync = Some(later);
        assert_eq!(monitor.health(later), Ok(()));
    }
}
