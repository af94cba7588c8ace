//! What can go wrong with a request, sorted by what to do about it.

use std::time::Duration;

use matrix_sdk::{HttpError, RefreshTokenError};
use serde_json::Value;

/// What a server's admin can do to an account for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Restriction {
    #[error("locked")]
    Locked,
    #[error("suspended")]
    Suspended,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the homeserver is rate-limiting the bot")]
    RateLimited(Option<Duration>),
    #[error("the homeserver rejected the access token")]
    /// After a `soft` logout, the device is still there to log in to.
    Unauthorized { soft: bool },
    #[error("the bot's account is {0}, which only the homeserver's admin can end")]
    Restricted(Restriction),
    #[error("the event is too large for the homeserver")]
    TooLarge,
    /// Asking again will not help.
    #[error("the homeserver said: {message} ({status} {code})")]
    Refused { status: u16, code: String, message: String },
    /// It may work later. A write may even have succeeded.
    #[error("no usable answer from the homeserver ({0})")]
    Unavailable(String),
    /// The same, with only an HTTP status to go by.
    #[error("no usable answer from the homeserver (HTTP {0})")]
    Status(u16),
    #[error("this is a dry run, so nothing was written")]
    DryRun,
    #[error("the room is encrypted, and the bot has no encryption keys")]
    NoKeys,
}

/// One short line: the text comes from outside, and ends up in logs.
pub(super) fn tidy(text: &str) -> String {
    text.chars().take(200).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

impl Error {
    pub fn from_reply(status: u16, retry_after: Option<&str>, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let code = body["errcode"].as_str();
        match (status, code) {
            (429, _) => {
                // The header is rounded up to whole seconds, so the body is the better figure.
                let header =
                    retry_after.and_then(|text| text.trim().parse().ok()).map(Duration::from_secs);
                Self::RateLimited(
                    body["retry_after_ms"].as_u64().map(Duration::from_millis).or(header),
                )
            }
            (_, Some("M_USER_LOCKED")) => Self::Restricted(Restriction::Locked),
            (_, Some("M_USER_SUSPENDED" | "ORG.MATRIX.MSC3823.USER_SUSPENDED")) => {
                Self::Restricted(Restriction::Suspended)
            }
            (401, Some(_)) => Self::Unauthorized { soft: body["soft_logout"] == true },
            (413, _) | (_, Some("M_TOO_LARGE")) => Self::TooLarge,
            // Without an error code it is a proxy speaking, and says nothing about the room.
            (400..=499, Some(code)) if status != 408 => Self::Refused {
                status,
                code: tidy(code),
                message: tidy(body["error"].as_str().unwrap_or("no")),
            },
            _ => Self::Status(status),
        }
    }

    pub(super) fn unavailable(error: &(dyn std::error::Error + 'static)) -> Self {
        let root =
            std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self::Unavailable(tidy(&root.to_string()))
    }

    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::RateLimited(_) | Self::Restricted(_) | Self::Unavailable(_) | Self::Status(_)
        )
    }

    pub fn is_unauthorized(&self) -> bool {
        matches!(self, Self::Unauthorized { .. })
    }

    /// Whether the address is served by something that does not offer this, such as a proxy.
    pub fn is_not_offered(&self) -> bool {
        matches!(self, Self::Status(400..=499)) || !self.is_transient()
    }

    pub fn has_status(&self, wanted: u16) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == wanted)
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        Self::unavailable(&error.without_url())
    }
}

impl From<serde_json::Error> for Error {
    fn from(_: serde_json::Error) -> Self {
        Self::Unavailable("the reply was not the JSON that Matrix specifies".to_owned())
    }
}

impl From<matrix_sdk::Error> for Error {
    fn from(error: matrix_sdk::Error) -> Self {
        match &error {
            matrix_sdk::Error::Http(error) => Self::from(&**error),
            other => Self::unavailable(other),
        }
    }
}

impl From<&RefreshTokenError> for Error {
    fn from(error: &RefreshTokenError) -> Self {
        use matrix_sdk::authentication::oauth::OAuthError;
        use oauth2::RequestTokenError::ServerResponse;
        use oauth2::basic::BasicErrorResponseType::Extension;
        let cause = match error {
            RefreshTokenError::RefreshTokenRequired => None,
            RefreshTokenError::MatrixAuth(error) => Some(Self::from(&**error)),
            RefreshTokenError::OAuth(error) => match &**error {
                // The standard's own errors are all for good.
                OAuthError::RefreshToken(ServerResponse(no))
                    if !matches!(no.error(), Extension(_)) =>
                {
                    None
                }
                other => Some(Self::unavailable(other)),
            },
        };
        cause.filter(Self::is_transient).unwrap_or(Self::Unauthorized { soft: false })
    }
}

impl From<HttpError> for Error {
    fn from(error: HttpError) -> Self {
        Self::from(&error)
    }
}

impl From<&HttpError> for Error {
    fn from(error: &HttpError) -> Self {
        use ruma::api::error::{ErrorBody, ErrorKind, RetryAfter};
        let reply = match (error, error.as_client_api_error()) {
            (HttpError::RefreshToken(cause), _) => return cause.into(),
            (_, None) => return Self::unavailable(error),
            (_, Some(reply)) => reply,
        };
        if let Some(ErrorKind::LimitExceeded(limit)) = reply.error_kind()
            && let Some(RetryAfter::Delay(delay)) = limit.retry_after
        {
            return Self::RateLimited(Some(delay));
        }
        let body = match &reply.body {
            ErrorBody::Standard(body) => serde_json::to_vec(body).unwrap_or_default(),
            _ => Vec::new(),
        };
        Self::from_reply(reply.status_code.as_u16(), None, &body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delay_is_found_in_the_body_the_header_or_nowhere() {
        let delay = |header, body: &str| Error::from_reply(429, header, body.as_bytes());
        assert_eq!(
            delay(Some("2"), r#"{"retry_after_ms":1500}"#),
            Error::RateLimited(Some(Duration::from_millis(1500)))
        );
        assert_eq!(delay(Some("2"), "<html>"), Error::RateLimited(Some(Duration::from_secs(2))));
        assert_eq!(delay(Some("soon"), "{}"), Error::RateLimited(None));
    }

    #[test]
    fn a_proxys_page_is_never_taken_for_the_homeservers_word() {
        for status in [401, 403, 404, 502] {
            assert!(Error::from_reply(status, None, b"<html>").is_transient());
        }
        assert!(Error::from_reply(404, None, br#"{"errcode":"M_NOT_FOUND"}"#).has_status(404));
    }
}
