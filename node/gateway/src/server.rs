//! Accepting connections, and ending them.

use std::{fmt, net::SocketAddr, sync::Arc, time::Duration};

use axum::{Extension, Router};
use floe_light::{Client, objects::MAX_CACHED_FILES};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{self, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};

use crate::{
    Jwt, Settings, SetupError,
    metrics::Remote,
    min_rate::MinRateStream,
    origins,
    routes::{self, Shared},
    sites,
};

/// Connections beside those of the requests that may run or wait.
const IDLE_CONNECTIONS: usize = 1024;
/// The time that a connection has for its next request's head, and the bytes.
const HEAD: (Duration, usize) = (Duration::from_secs(20), 128 << 10);
/// How long the rest of a refused body is read. Closing sooner would reset the connection, and its
/// client would miss the answer.
const LINGER: Duration = Duration::from_secs(5);
/// How long uploads get to finish when the gateway stops, and then their answers to leave.
const GRACE: (Duration, Duration) = (Duration::from_secs(8), Duration::from_millis(250));

/// A gateway that listens.
pub struct Gateway {
    listener: TcpListener,
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Gateway {
    /// Checks the settings, and listens.
    pub async fn bind(
        address: SocketAddr,
        client: Client,
        mut settings: Settings,
    ) -> Result<Self, SetupError> {
        let is_guarded = settings.is_open_to_anyone
            || address.ip().to_canonical().is_loopback()
            || settings.jwt.as_ref().is_some_and(Jwt::checks_signature);
        if client.account().is_ok() && !is_guarded {
            return Err(SetupError::Unguarded(address));
        }
        let is_open = settings.is_open_to_anyone
            || settings.allowed_origins.iter().any(|origin| origin == "*");
        if settings.allows_managing
            && is_open
            && !settings.jwt.as_ref().is_some_and(Jwt::checks_signature)
        {
            return Err(SetupError::OpenToManaging);
        }
        if let Some(domain) = &mut settings.site_domain {
            *domain =
                sites::normal_domain(domain).ok_or_else(|| SetupError::Domain(domain.clone()))?;
        }
        for origin in &mut settings.allowed_origins {
            *origin = origins::normal(origin).ok_or_else(|| SetupError::Origin(origin.clone()))?;
        }
        let shared = Arc::new(Shared::new(client, settings)?);
        let failed = |error: io::Error| SetupError::Bind(address, error.kind());
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { listener, address, shared })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The most files, sockets included, that it has open within its limits.
    pub fn max_open_files(&self) -> usize {
        // A request may have a few temporary files beside its socket, and the cache has its own.
        // A read that runs may have those of its next piece too.
        IDLE_CONNECTIONS
            + 4 * (self.shared.reads.places() + self.shared.uploads.places())
            + 2 * usize::from(self.shared.settings.reads.running)
            + MAX_CACHED_FILES
    }

    /// Serves until `stop` ends, and then gives the uploads under way some seconds to finish.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let Self { listener, shared, .. } = self;
        let router = routes::router(shared.clone());
        let most = IDLE_CONNECTIONS + shared.reads.places() + shared.uploads.places();
        let permits = Arc::new(Semaphore::new(most));
        let accept = async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                match listener.accept().await {
                    Ok((stream, remote)) => {
                        let connection = serve_connection(
                            stream,
                            router.clone().layer(Extension(Remote(remote))),
                        );
                        tokio::spawn(async move { (connection.await, permit) });
                    }
                    Err(error) => {
                        tracing::warn!(%error, "can't accept a connection");
                        sleep(Duration::from_millis(250)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = accept => {}
            () = stop => {}
            never = shared.blocklist.keep_current(&shared.client) => match never {},
        }
        if timeout(GRACE.0, shared.uploads.close()).await == Ok(true) {
            sleep(GRACE.1).await;
        }
    }
}

async fn serve_connection(stream: TcpStream, router: Router) {
    let _ = stream.set_nodelay(true);
    let (mut stream, mut http) = (MinRateStream::new(stream), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(HEAD.0).max_buf_size(HEAD.1);
    let _ =
        http.serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(router)).await;
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, io::copy(&mut stream, &mut io::sink())).await;
}
