//! Listening, and ending.

use super::load::Load;
use super::service::Service;
use calicodb::Database;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio_io_timeout::TimeoutStream;

const MAX_CONNECTIONS: usize = 2048;
/// For a request's headers, for a connection to be idle before them, and for a client to take more of an answer.
const PATIENCE: Duration = Duration::from_secs(30);
const HEADER_BYTES: usize = 32 << 10;
/// How long the requests under way may take once the server is to end.
const ENDING_TIME: Duration = Duration::from_secs(60);
/// Writers share their syncs, and searches overlap their reads, so more requests run than there are cores.
const WORKERS_PER_CORE: usize = 4;
const LEAST_WORKERS: usize = 16;
const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n";

/// Where a server listens, and who may ask.
pub struct Settings {
    /// A name or an address. Any but loopback needs a key.
    pub host: String,
    /// 0 lets the system choose.
    pub port: u16,
    /// What each request must have in `api-key`, or as its bearer token.
    pub key: Option<String>,
}

/// One that listens, and does not answer yet.
pub struct Server {
    listener: TcpListener,
    key: Option<String>,
    runtime: Runtime,
}

impl Server {
    /// Fails if other hosts could ask without a key.
    pub fn bind(Settings { host, port, key }: Settings) -> io::Result<Self> {
        let addresses = Vec::from_iter((&*host, port).to_socket_addrs()?);
        // Clients that are told `localhost` try IPv4 at least.
        let address = addresses.iter().find(|it| it.is_ipv4()).or(addresses.first());
        let address = *address.ok_or_else(|| io::Error::other(format!("{host} has no address")))?;
        if key.as_deref() == Some("") {
            return Err(io::Error::other("the API key is empty"));
        } else if key.is_none() && !address.ip().is_loopback() {
            return Err(io::Error::other(format!(
                "other hosts can reach {host}, so it needs an API key: give --api-key, or set CALICO_API_KEY"
            )));
        }
        // Without it there are fewer connections, as many as the process may have files.
        let _ = rlimit::increase_nofile_limit(4 * MAX_CONNECTIONS as u64);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("calico-http")
            .enable_all()
            .build()?;
        let _inside = runtime.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this would let another program share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        Ok(Self { listener: socket.listen(MAX_CONNECTIONS as u32)?, key, runtime })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves `db` until SIGTERM or Ctrl-C, and then finishes the requests under way. It calls `ready` once those no longer
    /// end the process.
    pub fn run(self, db: &Database, ready: impl FnOnce()) -> io::Result<()> {
        let Self { listener, key, runtime } = self;
        let mut signals = runtime.block_on(async { Signals::new() })?;
        ready();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let load = Load::new((WORKERS_PER_CORE * cores).max(LEAST_WORKERS));
        let service = Arc::new(Service { db: db.clone(), key, load, counts: Default::default() });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(HEADER_BYTES);
        let (graceful, open) = (GracefulShutdown::new(), Arc::new(()));
        runtime.block_on(async {
            loop {
                let accepted = tokio::select! {
                    accepted = listener.accept() => accepted,
                    () = signals.next() => break,
                };
                let Ok((stream, _)) = accepted else {
                    // The process has no descriptor free.
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    continue;
                };
                if Arc::strong_count(&open) > MAX_CONNECTIONS {
                    let _ = stream
                        .into_std()
                        .and_then(|mut stream| io::Write::write(&mut stream, FULL));
                    continue;
                }
                let _ = stream.set_nodelay(true);
                let mut stream = TimeoutStream::new(stream);
                stream.set_write_timeout(Some(PATIENCE));
                let (service, counted) = (service.clone(), open.clone());
                let respond = service_fn(move |request| {
                    let service = service.clone();
                    async move { Ok::<_, Infallible>(service.respond(request).await) }
                });
                let connection =
                    graceful.watch(http.serve_connection(TokioIo::new(Box::pin(stream)), respond));
                tokio::spawn(async move { drop((connection.await, counted)) });
            }
            drop(listener);
            tokio::select! {
                _ = tokio::time::timeout(ENDING_TIME, graceful.shutdown()) => {}
                () = signals.next() => {}
            }
        });
        runtime.shutdown_background();
        Ok(())
    }
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
