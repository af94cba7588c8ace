//! The front door for homeservers: the policy server's routes, and the antispam module's.
//!
//! It has a thread of its own and answers from memory, so no work of the engine's holds it up.

mod antispam;
mod connections;
mod http;
mod notary;
mod policy;
pub mod signer;

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use hyper::{Method, StatusCode};

use self::antispam::Antispam;
use self::http::{Reply, Request};
use self::notary::Notary;
use self::policy::PolicyServer;
use crate::config::Listener;
use crate::engine::Outpost;

#[cfg(feature = "probe")]
pub use self::{antispam::consult, notary::keys_in};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {0} ({1}); choose another listen")]
    Listen(SocketAddr, std::io::Error),
    #[error("cannot keep the policy server's key in the data folder ({0}); check its permissions")]
    Key(std::io::Error),
    #[error("cannot set up TLS for the key server ({0}); check the system's certificates")]
    Tls(#[from] reqwest::Error),
}

/// Binds, and then serves for as long as the process lives.
pub fn start(config: &Listener, folder: &Path, outpost: &Arc<Outpost>) -> Result<(), StartError> {
    let mut routes = Routes { policy: None, antispam: None };
    if config.policy_server {
        let signer = signer::load_or_make(folder).map_err(StartError::Key)?;
        outpost.key.get_or_init(|| signer::public_key(&signer));
        let notary = Notary::new(config.key_server.clone(), outpost.clone())?;
        routes.policy = Some(PolicyServer { signer, notary, outpost: outpost.clone() });
    }
    routes.antispam = config.antispam_secret.as_ref().map(|it| Antispam::new(it, outpost.clone()));
    let spawn = || {
        let socket = TcpListener::bind(config.address)?;
        socket.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let socket = {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(socket)?
        };
        std::thread::Builder::new().name("listener".to_owned()).spawn(move || {
            let routes = Rc::new(routes);
            let serve = connections::serve(socket, move |request| routes.clone().answer(request));
            tokio::task::LocalSet::new().block_on(&runtime, serve)
        })
    };
    spawn().map(drop).map_err(|cause| StartError::Listen(config.address, cause))
}

struct Routes {
    policy: Option<PolicyServer>,
    antispam: Option<Antispam>,
}

impl Routes {
    async fn answer(self: Rc<Self>, request: Request) -> Reply {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let callback = uri.path().strip_prefix("/api/1/spam_check/");
        match (method, uri.path(), &self.policy, self.antispam.as_ref().zip(callback)) {
            (
                Method::POST,
                "/_matrix/policy/v1/sign" | "/_matrix/policy/unstable/org.matrix.msc4284/sign",
                Some(policy),
                _,
            ) => policy.sign(request).await,
            (Method::GET, "/.well-known/matrix/policy_server", Some(policy), _) => {
                policy.describe()
            }
            (Method::POST, _, _, Some((antispam, name))) => antispam.answer(name, request).await,
            (_, path, ..) if path.starts_with("/_matrix/") => {
                let hint = "No such route. Is policy_server on in Svalinn's config?";
                http::error(StatusCode::NOT_FOUND, "M_UNRECOGNIZED", hint)
            }
            _ => http::text(
                StatusCode::NOT_FOUND,
                "No such route. Is policy_server or antispam_secret set in Svalinn's config?",
            ),
        }
    }
}
