//! Ways for a node to misbehave, each a filter in front of the real one.

use std::{fmt, str::FromStr};

use floe_codec::{Axis, PairHeader, ShardCount};
use floe_p2p::{Channel, PeerError};
use floe_proto::{
    Committee, Seats, SecretKey,
    wire::{self, Malformed, Part, Reason, Refusal, request, response},
};
use floe_storage::{Node, NodeFolder, Service};
use prost::Message as _;

use crate::{TestnetError, cheats, sector_cheats};

/// How a node misbehaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Misbehaviour {
    /// Accepts connections and requests, and never answers.
    Silent,
    /// Damages every body that it sends, and answers writes, proofs, audits, challenges and requests for reports falsely.
    Liar,
    /// Refuses to serve primary slivers, their recovery symbols, and insured replicas.
    Withholder,
    /// Signs for slivers, keeps none, and tries to fetch them when it is challenged.
    Freeloader,
    /// Is honest, and never heals.
    Idler,
    /// Drops the blobs whose term ends with this epoch.
    ShortTerm,
    /// Drops its secondary slivers.
    PrimaryOnly,
    /// Drops a tenth of its bytes.
    Partial,
    /// Keeps nothing, and heals everything just before each round.
    Prefetcher,
    /// Keeps everything, and serves only members.
    Hoarder,
    /// Keeps one replica of each insured segment, however many it is paid for.
    Deduplicator,
    /// Drops about a tenth of the capacity replicas of its sectors.
    Inflater,
    /// Insures a file of its own, destroys its replicas of that, and demands compensation.
    Claimant,
}

const NAMES: [(Misbehaviour, &str); 13] = [
    (Misbehaviour::Silent, "silent"),
    (Misbehaviour::Liar, "liar"),
    (Misbehaviour::Withholder, "withholder"),
    (Misbehaviour::Freeloader, "freeloader"),
    (Misbehaviour::Idler, "idler"),
    (Misbehaviour::ShortTerm, "short-term"),
    (Misbehaviour::PrimaryOnly, "primary-only"),
    (Misbehaviour::Partial, "partial"),
    (Misbehaviour::Prefetcher, "prefetcher"),
    (Misbehaviour::Hoarder, "hoarder"),
    (Misbehaviour::Deduplicator, "deduplicator"),
    (Misbehaviour::Inflater, "inflater"),
    (Misbehaviour::Claimant, "claimant"),
];

impl FromStr for Misbehaviour {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES.into_iter().find(|(_, name)| *name == text).map(|(kind, _)| kind);
        found.ok_or_else(|| format!("choose one of {}", NAMES.map(|(_, name)| name).join(", ")))
    }
}

impl fmt::Display for Misbehaviour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        NAMES.iter().filter(|(kind, _)| kind == self).try_for_each(|(_, name)| f.write_str(name))
    }
}

impl Misbehaviour {
    /// Runs `node`, which was opened from `folder`, like [`Node::run`] but misbehaving.
    pub async fn run(
        self,
        mut node: Node,
        folder: &NodeFolder,
        stop: impl Future<Output = ()>,
    ) -> Result<(), TestnetError> {
        match self {
            Self::Freeloader
            | Self::ShortTerm
            | Self::PrimaryOnly
            | Self::Partial
            | Self::Prefetcher => {
                return Box::pin(cheats::run(self, node, folder, stop)).await;
            }
            Self::Deduplicator | Self::Inflater | Self::Claimant => {
                return Box::pin(sector_cheats::run(self, node, folder, stop)).await;
            }
            Self::Idler => drop(node.take_healer()),
            Self::Silent | Self::Liar | Self::Withholder | Self::Hoarder => {}
        }
        let key = folder.key().clone();
        let front = move |service, request, channel| {
            let key = key.clone();
            async move { drop(self.answer(&key, service, request, channel).await) }
        };
        Ok(node.run_behind(front, stop).await?)
    }

    async fn answer(
        self,
        key: &SecretKey,
        service: Service,
        request: request::Kind,
        mut channel: Channel,
    ) -> Result<(), PeerError> {
        match (self, request) {
            (Self::Silent, _) => loop {
                match channel.receive_frame().await {
                    Ok(_) | Err(PeerError::Silent) => {}
                    Err(error) => return Err(error),
                }
            },
            (
                Self::Withholder,
                request::Kind::Fetch(wire::Fetch { part, .. })
                | request::Kind::Symbols(wire::Symbols { part, .. }),
            ) if wire::axis(part) == Ok(Axis::Primary) => {
                let refusal = Refusal::new(Reason::Failed, "it serves no primary slivers");
                channel.send_response(response::Kind::Refusal(refusal)).await
            }
            (Self::Withholder, request::Kind::Replica(_)) => {
                let refusal = Refusal::new(Reason::Failed, "it hands over no replicas");
                channel.send_response(response::Kind::Refusal(refusal)).await
            }
            (Self::Liar, request::Kind::Audit(_)) => {
                channel.send_response(response::Kind::Salt(vec![0; 32].into())).await?;
                channel.receive_frame().await?;
                channel.send_response(response::Kind::Audited(wire::AuditAnswer::default())).await
            }
            (Self::Hoarder, request::Kind::Fetch(_) | request::Kind::Symbols(_))
                if !service.is_asked_by_member() =>
            {
                let refusal = Refusal::new(Reason::Failed, "it serves no reader");
                channel.send_response(response::Kind::Refusal(refusal)).await
            }
            (Self::Liar, request::Kind::CoinShares(_)) => {
                channel.send_response(response::Kind::Coin(false_signature().into())).await
            }
            (Self::Liar, request::Kind::Commitment(_)) => {
                // It claims to have recorded everyone, so that the others might release blobs early.
                let committee = committee(&service).await?;
                let everyone = Seats::from_iter(committee.seats()).to_bitmap(&committee);
                channel.send_response(response::Kind::Recorded(everyone)).await?;
                channel.send_response(response::Kind::Done(wire::Empty {})).await
            }
            (Self::Liar, request::Kind::Opening(opening)) => {
                let nothing =
                    wire::entry_set_bytes(opening.manifest.len() / 64, std::iter::empty());
                channel.send_response(response::Kind::Wanted(nothing)).await?;
                channel
                    .send_response(response::Kind::Acknowledgement(false_signature().into()))
                    .await
            }
            (Self::Liar, request::Kind::Results(_)) => {
                channel
                    .send_response(response::Kind::Acknowledgement(false_signature().into()))
                    .await
            }
            (Self::Liar, request::Kind::Report(agenda)) => {
                let committee = committee(&service).await?;
                let seat = committee.seat_of(key.public()).ok_or(Malformed("committee"))?;
                let report =
                    floe_challenge::sign_report(&committee, seat, key, &agenda, &false_findings());
                channel
                    .send_response(response::Kind::Report(wire::Report {
                        shares: false_signature().into(),
                        ..report
                    }))
                    .await
            }
            (Self::Liar, request::Kind::Proposal(proposal)) => {
                channel.send_response(response::Kind::Done(wire::Empty {})).await?;
                for _ in 0..proposal.reports {
                    channel.receive_frame().await?;
                }
                channel
                    .send_response(response::Kind::Acknowledgement(false_signature().into()))
                    .await
            }
            (Self::Liar, request::Kind::Store(offer)) => {
                channel.send_response(no_shards(&offer.hashes)).await?;
                channel
                    .send_response(response::Kind::Acknowledgement(false_signature().into()))
                    .await
            }
            (Self::Liar, request::Kind::Accusation(_) | request::Kind::Evidence(_)) => {
                channel.send_response(response::Kind::Done(wire::Empty {})).await?;
                channel
                    .send_response(response::Kind::Acknowledgement(false_signature().into()))
                    .await
            }
            (Self::Liar, request::Kind::Fetch(fetch)) if fetch.part() == Part::HeaderOnly => {
                let (shards, (near, far)) = (committee(&service).await?.shards(), Channel::pair());
                let serving = service.serve(request::Kind::Fetch(fetch), far);
                tokio::join!(serving, relay_false_shares(shards, near, channel)).1
            }
            (Self::Liar, request)
                if !matches!(request, request::Kind::Repair(_) | request::Kind::Segment(_)) =>
            {
                let (near, far) = Channel::pair();
                tokio::join!(service.serve(request, far), relay_damaged(near, channel)).1
            }
            (_, request) => {
                service.serve(request, channel).await;
                Ok(())
            }
        }
    }
}

/// Findings that accuse and close the first sectors, and take the first files for lost.
fn false_findings() -> wire::Findings {
    let failed = (1..=256).map(|sector| wire::Assignment { sector, replica: 0 }).collect();
    wire::Findings {
        activated: (1..=256).collect(),
        drained: (1..=256).collect(),
        lost: (1..=256).collect(),
        failed,
        ..Default::default()
    }
}

/// A point of the curve, so that only checking it against the key shows it to be false.
fn false_signature() -> Vec<u8> {
    let domain = floe_proto::Domain { chain_id: 0, contract: floe_proto::Address::ZERO };
    let statement = floe_proto::Statement::Addresses { sequence: 0, addresses: &[] };
    floe_proto::SecretKey::from_seed(&rand::random()).sign(domain, &statement).to_bytes().to_vec()
}

/// Half the time all of a body is garbage. Otherwise one bit of each chunk is wrong, which gets
/// past the checks that come first.
async fn relay_damaged(mut from: Channel, mut to: Channel) -> Result<(), PeerError> {
    let blatant: bool = rand::random();
    loop {
        let frame = from.receive_frame().await?;
        let mut data = wire::Chunk::decode(frame.clone()).unwrap_or_default().data.to_vec();
        if data.is_empty() {
            to.send_frame(&frame).await?;
            continue;
        } else if blatant {
            rand::fill(&mut data[..]);
        } else {
            let at = rand::random_range(0..data.len());
            data[at] ^= 1;
        }
        to.send_frame(&wire::Chunk { data: data.into() }.encode_to_vec()).await?;
    }
}

/// Asks for no shard, of as many as there are pairs of hashes.
pub(crate) fn no_shards(hashes: &[u8]) -> response::Kind {
    response::Kind::Shards(vec![0; (hashes.len() / 64).div_ceil(8)].into())
}

pub(crate) async fn committee(service: &Service) -> Result<Committee, PeerError> {
    let (mut near, far) = Channel::pair();
    let serving = service.clone().serve(request::Kind::Directory(wire::Lookup::default()), far);
    match tokio::join!(serving, near.receive_response()).1? {
        response::Kind::Directory(directory) => {
            Ok(directory.committee.unwrap_or_default().try_into()?)
        }
        _ => Err(Malformed("directory").into()),
    }
}

/// Alters only the metadata share of each header, which the blob's ID does not commit to.
async fn relay_false_shares(
    shards: ShardCount,
    mut from: Channel,
    mut to: Channel,
) -> Result<(), PeerError> {
    let len = PairHeader::byte_len(shards);
    // After the length and the two hashes, the share lies between two paths of equal length.
    let middle = (8 + 64 + len) / 2;
    loop {
        let response = from.receive_response().await?;
        to.send_response(response.clone()).await?;
        let response::Kind::Shards(set) = response else { return Ok(()) };
        let count = wire::shard_set(shards, &set)?.len();
        let mut headers = from.receive_body(count * len).await?.to_vec();
        headers.chunks_exact_mut(len).for_each(|header| header[middle] ^= 1);
        to.send_body(&[headers.into()]).await?;
    }
}
