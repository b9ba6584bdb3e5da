//! Accepting connections, with or without TLS.

use std::{
    convert::Infallible, fmt::Display, net::SocketAddr, path::Path, sync::Arc, time::Duration,
};

use floe_gateway::min_rate::MinRateStream;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject as _},
};
use tokio::{
    io::{self, AsyncRead, AsyncWrite, AsyncWriteExt as _},
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::Front;
use crate::{
    Settings,
    error::{ErrorKind, Result},
    server::bind,
};

/// The connections beside those of the requests that may run.
const IDLE_CONNECTIONS: usize = 1024;
/// The time that a connection has for its handshake and for each request's head, and the bytes of a head.
const HEAD: (Duration, usize) = (Duration::from_secs(20), 128 << 10);
/// How long the rest of a refused body is read. Closing sooner would reset the connection, and lose the answer.
const LINGER: Duration = Duration::from_secs(5);

pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
}

fn load_tls(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let unusable = |path: &Path, problem: &dyn Display| {
        ErrorKind::Usage.because(format_args!(
            "{} is of no use for TLS ({problem}); give a certificate chain and its private key as PEM files",
            path.display()
        ))
    };
    let certificates =
        CertificateDer::pem_file_iter(chain).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = certificates.map_err(|error| unusable(chain, &error))?;
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, &error))?;
    let config =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_no_client_auth().with_single_cert(certificates, secret)
            });
    Ok(Arc::new(config.map_err(|error| unusable(chain, &error))?).into())
}

impl Listener {
    pub(crate) async fn bind(settings: &Settings) -> Result<Self> {
        let tls = settings.tls.as_ref().map(|(chain, key)| load_tls(chain, key)).transpose()?;
        let (socket, address) = bind(settings.bind).await?;
        if tls.is_none() && !address.ip().to_canonical().is_loopback() {
            tracing::warn!("objects cross the network in the clear, since there is no --tls-cert");
        }
        Ok(Self { socket, address, tls })
    }

    pub(crate) fn max_connections(settings: &Settings) -> usize {
        IDLE_CONNECTIONS + settings.max_requests
    }

    pub(crate) fn endpoint(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    pub(crate) async fn serve(self, front: Arc<Front>) {
        let permits = Arc::new(Semaphore::new(Self::max_connections(&front.store.settings)));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let stream = match self.socket.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "can't accept a connection");
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            let (stream, tls, front) =
                (MinRateStream::new(stream), self.tls.clone(), front.clone());
            tokio::spawn(async move {
                match tls {
                    None => serve_connection(stream, &front).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) = timeout(HEAD.0, tls.accept(stream)).await {
                            serve_connection(stream, &front).await;
                        }
                    }
                }
                drop(permit);
            });
        }
    }
}

async fn serve_connection(mut stream: impl AsyncRead + AsyncWrite + Unpin, front: &Arc<Front>) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD.0).max_buf_size(HEAD.1).max_headers(400);
    let service = service_fn(|request| {
        let front = front.clone();
        async move { Ok::<_, Infallible>(Box::pin(front.handle(request)).await) }
    });
    let _ = http.serve_connection(TokioIo::new(&mut stream), service).await;
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, io::copy(&mut stream, &mut io::sink())).await;
}
