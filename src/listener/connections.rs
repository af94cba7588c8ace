//! Accepts connections, and keeps their number bounded.

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::http::{Reply, Request};

const MAX_CONNECTIONS: usize = 512;
/// Longer than Synapse keeps an idle connection, so that it never sends into one that is closing.
const MAX_IDLE: Duration = Duration::from_secs(150);
const MAX_HEAD_BYTES: usize = 16 << 10;

struct Connection {
    task: JoinHandle<()>,
    last_request: Rc<Cell<Instant>>,
}

pub async fn serve<F: Future<Output = Reply> + 'static>(
    socket: TcpListener,
    answer: impl Fn(Request) -> F + Clone + 'static,
) {
    let mut open: Vec<Connection> = Vec::new();
    loop {
        let stream = match socket.accept().await {
            Ok((stream, _)) => stream,
            Err(cause) => {
                warn!(%cause, "the listener could not accept a connection");
                sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        // Turning the new one away would let anyone mute the rooms by keeping connections open.
        open.retain(|connection| !connection.task.is_finished());
        let idlest = (0..open.len()).min_by_key(|index| open[*index].last_request.get());
        if let Some(idlest) = idlest.filter(|_| open.len() >= MAX_CONNECTIONS) {
            open.swap_remove(idlest).task.abort();
        }
        let _ = stream.set_nodelay(true);
        let last_request = Rc::new(Cell::new(Instant::now()));
        let (answer, used) = (answer.clone(), last_request.clone());
        let service = service_fn(move |request| {
            used.set(Instant::now());
            let reply = answer(request);
            async move { Ok::<_, Infallible>(reply.await) }
        });
        let task = spawn_local(async move {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(MAX_IDLE);
            let _ = builder
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), service)
                .await;
        });
        open.push(Connection { task, last_request });
    }
}
