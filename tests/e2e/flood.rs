//! Strangers who abuse one node from 127.0.0.2, in QUIC and libp2p's framing written by hand.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use floe_codec::{BlobId, ShardCount, ShardIndex};
use floe_proto::{
    AddressRecord, Domain, Identity,
    wire::{self, request},
};
use futures::future::join_all;
use prost::{Message as _, encoding::encode_varint};
use quinn::{Connection, Endpoint, TransportConfig, crypto::rustls::QuicClientConfig};
use tokio::{task::JoinSet, time::sleep};

use crate::harness::{Home, RUNTIME, noise};

/// A stranger that is thrown out comes back after this, with a new identity.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Abuse {
    /// Connections that do nothing.
    Connections,
    /// Streams that never name a protocol.
    MuteStreams,
    /// Requests of the greatest size that stop short of their end.
    SlowSenders,
    /// Requests for a blob's slivers, whose answers are never read.
    SlowReaders(BlobId),
    /// Messages and subscriptions, each of them new.
    Gossip,
    /// Well-signed addresses of peers that don't exist.
    Records,
}

fn framed(bytes: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    encode_varint(bytes.len() as u64, &mut frame);
    [&frame, bytes].concat()
}

/// A protobuf field with a length.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2], &framed(bytes)[..]].concat()
}

impl Abuse {
    /// All that is sent on one stream.
    fn bytes(self, domain: Domain, shards: ShardCount) -> Vec<u8> {
        let (protocol, rest): (&str, Vec<u8>) = match self {
            Self::Connections | Self::MuteStreams => return vec![19, b'/'],
            Self::SlowSenders => ("/floe/1", framed(&[0; 512 << 10])[..500 << 10].to_vec()),
            Self::SlowReaders(id) => {
                let kind = Some(request::Kind::Fetch(wire::Fetch {
                    blob_id: wire::blob_id_bytes(id),
                    part: wire::Part::Primary.into(),
                    shards: wire::shard_set_bytes(
                        shards,
                        &Vec::from_iter(shards.pairs().map(|pair| ShardIndex(pair.0))),
                    ),
                    ..Default::default()
                }));
                ("/floe/1", wire::Request { kind }.encode_length_delimited_to_vec())
            }
            Self::Gossip => {
                let topic = format!("floe/1/{}/{:x}", domain.chain_id, domain.contract);
                let call = |seed: u64| {
                    let join = |topic: &str| {
                        field(1, &[&[8, 1], &field(2, topic.as_bytes())[..]].concat())
                    };
                    let message = [field(2, &noise(seed, 30_000)), field(4, topic.as_bytes())];
                    framed(
                        &[join(&topic), join(&seed.to_string()), field(2, &message.concat())]
                            .concat(),
                    )
                };
                ("/meshsub/1.1.0", (0..16).flat_map(|_| call(rand::random())).collect())
            }
            Self::Records => {
                let address = vec!["/ip4/127.0.0.2/udp/9/quic-v1".parse().unwrap()];
                let record =
                    AddressRecord::sign(&Identity::from_seed(&rand::random()), domain, 1, address);
                let key = record.peer_id().to_bytes();
                let entry =
                    [field(1, &key), field(2, &wire::AddressRecord::from(&record).encode_to_vec())];
                ("/floe/kad/1", framed(&[field(2, &key), field(3, &entry.concat())].concat()))
            }
        };
        [framed(b"/multistream/1.0.0\n"), framed(format!("{protocol}\n").as_bytes()), rest].concat()
    }
}

/// It goes on until it is dropped.
pub(crate) struct Flood {
    _strangers: JoinSet<()>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    connections: AtomicUsize,
    closed: AtomicUsize,
    streams: AtomicUsize,
}

async fn connect(endpoint: &Endpoint, node: SocketAddr) -> Option<Connection> {
    let tls = libp2p_tls::make_client_config(&Identity::from_seed(&rand::random()).keypair(), None);
    let tls = QuicClientConfig::try_from(tls.unwrap()).unwrap();
    let (mut config, mut transport) =
        (quinn::ClientConfig::new(Arc::new(tls)), TransportConfig::default());
    // It buffers little itself, so that the node has to.
    transport.receive_window(16_384_u32.into()).send_window(64 << 10);
    config.transport_config(transport.into());
    endpoint.connect_with(config, node, "127.0.0.1").unwrap().await.ok()
}

impl Flood {
    /// Each of the `strangers` keeps this many `streams` open to node 0.
    pub(crate) fn start(home: &Home, abuse: Abuse, strangers: usize, streams: usize) -> Self {
        let address = home.address(0).to_string();
        let node =
            SocketAddr::from(([127, 0, 0, 1], address.split('/').nth(4).unwrap().parse().unwrap()));
        let committee = RUNTIME.block_on(home.account().chain().committee()).unwrap();
        let (domain, shards) = (committee.domain(), committee.shards());
        let _inside = RUNTIME.enter();
        let endpoint = Endpoint::client(([127, 0, 0, 2], 0).into()).unwrap();
        let (mut tasks, counts) = (JoinSet::new(), Arc::new(Counts::default()));
        // What is the same on every stream is made once.
        let is_fresh = matches!(abuse, Abuse::Gossip | Abuse::Records);
        let same = bytes::Bytes::from(abuse.bytes(domain, shards));
        for _ in 0..strangers {
            let (endpoint, counts, same) = (endpoint.clone(), counts.clone(), same.clone());
            tasks.spawn(async move {
                loop {
                    if let Some(link) = connect(&endpoint, node).await {
                        counts.connections.fetch_add(1, Relaxed);
                        let stream = |_| async {
                            while let Ok((mut out, _unread)) = link.open_bi().await {
                                counts.streams.fetch_add(1, Relaxed);
                                let bytes = if is_fresh {
                                    abuse.bytes(domain, shards).into()
                                } else {
                                    same.clone()
                                };
                                if out.write_chunk(bytes).await.is_ok() && !is_fresh {
                                    let _ = out.stopped().await;
                                }
                                sleep(PAUSE).await;
                            }
                        };
                        join_all((0..streams).map(stream)).await;
                        link.closed().await;
                        counts.closed.fetch_add(1, Relaxed);
                    }
                    sleep(PAUSE).await;
                }
            });
        }
        Self { _strangers: tasks, counts }
    }

    /// The handshakes that have been finished.
    pub(crate) fn connections(&self) -> usize {
        self.counts.connections.load(Relaxed)
    }

    /// The connections that the node has ended.
    pub(crate) fn closed(&self) -> usize {
        self.counts.closed.load(Relaxed)
    }

    /// The streams that have been opened.
    pub(crate) fn streams(&self) -> usize {
        self.counts.streams.load(Relaxed)
    }
}
