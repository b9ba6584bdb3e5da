//! Starting a server on a folder, and stopping it.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use axum::Router;
use floe_light::Client;
use tokio::{
    net::TcpListener,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{
    KeyInfo, Rights, Settings,
    control::{Control, ControlFile},
    error::{ErrorKind, Result},
    flush::{FlushHandle, Flusher},
    folder::Folder,
    http::{Front, Listener},
    index::blocking,
    lifecycle, renewal,
    restore::open_index,
    store::Store,
};

/// How long a server waits for a command that is using its folder.
const LOCK_WAIT: Duration = Duration::from_secs(3);
/// How long a server that is stopping waits for the requests under way, and then for its last flush.
const GRACE: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(80));

/// A server that has its buckets, and listens.
pub struct Server {
    store: Arc<Store>,
    listener: Listener,
    front: Arc<Front>,
    control: (TcpListener, Router),
    flusher: (Flusher, FlushHandle),
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("endpoint", &self.endpoint()).finish_non_exhaustive()
    }
}

pub(crate) async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) = bound.map_err(|error| {
        ErrorKind::Failed.because(format_args!(
            "can't listen on {address} ({}); choose another address",
            error.kind()
        ))
    })?;
    Ok((listener, address))
}

async fn lock(path: &Path) -> Result<Folder> {
    let start = Instant::now();
    loop {
        match Folder::try_lock(path)? {
            Some(folder) => return Ok(folder),
            None if start.elapsed() < LOCK_WAIT => sleep(Duration::from_millis(50)).await,
            None => {
                return Err(ErrorKind::Usage.because(format_args!(
                    "another server is using {}; stop that first",
                    path.display()
                )));
            }
        }
    }
}

impl Server {
    /// Listens, and opens the folder. That is restored from the network if it is new, or has fallen behind.
    pub async fn start(folder: &Path, client: Client, settings: Settings) -> Result<Self> {
        let initial_key = settings
            .initial_key
            .clone()
            .map(|credentials| KeyInfo { credentials, rights: Rights::default() });
        initial_key.iter().try_for_each(KeyInfo::check)?;
        let folder = lock(folder).await?;
        let (listener, (control, mut address)) =
            (Listener::bind(&settings).await?, bind(settings.metrics_bind).await?);
        let index = Box::pin(open_index(&folder, &client)).await?;
        // This is no change that makes a flush due, so a server that nobody uses pays nothing.
        index.write(|transaction| initial_key.map_or(Ok(()), |key| key.save(transaction))).await?;
        let store = Arc::new(blocking(move || Store::new(folder, index, client, settings)).await?);
        let (flusher, front) = (Flusher::new(store.clone()), Arc::new(Front::new(store.clone())));
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let routes = Control {
            store: store.clone(),
            flusher: flusher.1.clone(),
            requests: front.requests.clone(),
            endpoint: listener.endpoint(),
            file: ControlFile { address, token: hex::encode(rand::random::<[u8; 32]>()) },
        };
        Ok(Self { store, listener, front, control: (control, routes.start()?), flusher })
    }

    /// The URL for S3 clients.
    pub fn endpoint(&self) -> String {
        self.listener.endpoint()
    }

    /// The most files, sockets included, that it has open within its limits.
    pub fn max_open_files(&self) -> usize {
        Listener::max_connections(&self.store.settings) + 2 * self.store.settings.max_requests + 512
    }

    /// Serves until `stop` returns, and then flushes unless it returns again. It fails if the index can't be written.
    pub async fn serve(self, mut stop: impl AsyncFnMut()) -> Result<()> {
        let Self { store, listener, front, control: (control, routes), flusher: (flusher, handle) } =
            self;
        let mut tasks: JoinSet<()> = JoinSet::new();
        tasks.spawn(flusher.run());
        tasks.spawn(renewal::run(store.clone()));
        tasks.spawn(renewal::watch_name(store.clone()));
        tasks.spawn(lifecycle::run(store.clone()));
        tasks.spawn(async move { drop(axum::serve(control, routes).await) });
        tokio::select! {
            () = listener.serve(front.clone()) => {}
            () = stop() => {}
            error = store.index.failure() => return Err(error),
            _ = tasks.join_next() => {
                return Err(ErrorKind::Failed.because("a task of the server has crashed; start it again"));
            }
        }
        let finish = async {
            let _ = timeout(GRACE.0, front.close()).await;
            if store.index.state().unflushed().changes > 0 && store.health.borrow().flush.is_none()
            {
                tracing::info!("flushing before stopping; another signal stops at once");
                let _ = timeout(GRACE.1, handle.flush()).await;
            }
        };
        tokio::select! {
            () = finish => {}
            () = stop() => {}
        }
        tasks.shutdown().await;
        store.index.close();
        match store.index.state().unflushed().changes {
            0 => {}
            changes => tracing::warn!(changes, "stopping with writes that are only in this folder"),
        }
        Ok(())
    }
}
