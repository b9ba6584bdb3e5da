//! Gathering enough slivers to decode a whole blob, without the rows that are only padding.
//!
//! For such a row a node sends its share of the metadata, which is far shorter. Any `R` shares give the
//! hashes of all slivers, and those show that the rows are zeros just as surely as the rows would.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use floe_codec::{
    Axis, BlobId, Content, Metadata, OutputFile, PairHeader, PairIndex, Sliver, Spool,
};
use floe_proto::{
    Committee,
    wire::{self, request, response},
};

use super::{
    Fetch, Shortfall, Source, Wanted,
    slivers::{Output, Slivers},
};
use crate::{Network, PeerError, compute, exchange::UNEXPECTED};

/// Enough slivers of one kind to decode a blob, each checked against its ID.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Decodable {
    /// The slivers, in no order.
    pub slivers: Vec<Sliver<Content>>,
    /// The headers of those that were downloaded.
    pub headers: Vec<PairHeader>,
    /// The metadata, if it has been rebuilt on the way.
    pub metadata: Option<Metadata>,
}

/// What a node sends for one shard.
enum Item {
    Sliver(PairHeader, Sliver<Content>),
    Share(PairIndex, Bytes),
}

impl From<(PairHeader, Sliver<Content>)> for Item {
    fn from((header, sliver): (PairHeader, Sliver<Content>)) -> Self {
        Self::Sliver(header, sliver)
    }
}

#[derive(Clone)]
struct SliversOrShares {
    slivers: Slivers,
    output: Option<Output>,
    omits_padding: bool,
}

impl Fetch for SliversOrShares {
    type Item = Item;

    async fn run(&self, source: &mut Source<Item>) -> Result<(), PeerError> {
        let (Slivers(id, axis, _), shards) = (&self.slivers, source.shards);
        let fetch = wire::Fetch {
            omits_padding: self.omits_padding,
            ..source.request_for(*id, (*axis).into())
        };
        source.channel.send_request(request::Kind::Fetch(fetch)).await?;
        loop {
            match source.next_response().await? {
                response::Kind::Done(_) => return Ok(()),
                response::Kind::Shards(set) => {
                    let batch = source.answered(&set)?;
                    source.receive_slivers(&self.slivers, self.output.as_ref(), batch).await?;
                }
                response::Kind::Shares(set) if self.omits_padding => {
                    let (batch, each) = (source.answered(&set)?, PairHeader::share_len(shards));
                    let mut body = source.channel.receive_body(batch.len() * each).await?;
                    for shard in batch {
                        let share = Item::Share(shards.pair_on(id, shard), body.split_to(each));
                        source.unchecked.push((shard, share));
                    }
                }
                _ => return Err(UNEXPECTED),
            }
        }
    }
}

impl Decodable {
    /// Keeps the slivers among `items`, and returns the shares.
    fn add(&mut self, items: Vec<Item>) -> BTreeMap<PairIndex, Bytes> {
        let mut shares = BTreeMap::new();
        for item in items {
            match item {
                Item::Sliver(header, sliver) => {
                    self.headers.push(header);
                    self.slivers.push(sliver);
                }
                Item::Share(pair, share) => drop(shares.insert(pair, share)),
            }
        }
        shares
    }

    fn pairs(&self) -> BTreeSet<PairIndex> {
        self.slivers.iter().map(Sliver::pair).collect()
    }

    /// Adds the metadata and the padding rows, unless a share is false.
    fn with_padding(mut self, mut shares: BTreeMap<PairIndex, Bytes>) -> Self {
        let Some(first) = self.headers.first() else { return self };
        let (id, layout, present) = (first.id(), first.layout(), self.pairs());
        shares.extend(self.headers.iter().filter_map(|header| {
            Some((header.pair(), PairHeader::share_in(layout.shards(), header.bytes())?))
        }));
        self.metadata = Metadata::from_shares(id, layout, &shares);
        let padding = self.metadata.iter().flat_map(Metadata::padding_slivers);
        self.slivers.extend(padding.filter(|sliver| !present.contains(&sliver.pair())));
        self
    }
}

impl Network {
    /// Gets enough slivers of one kind to decode a blob. `on_sliver` sees each one that is downloaded, as
    /// it passes its check. Source rows go to their place in `output`, and not to a temporary file.
    pub async fn gather_blob(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        mut wanted: Wanted,
        output: Option<OutputFile>,
        mut on_sliver: impl FnMut(&PairHeader),
    ) -> Result<Decodable, Shortfall> {
        let mut report = |item: &Item| {
            if let Item::Sliver(header, _) = item {
                on_sliver(header);
            }
        };
        let slivers = Slivers(id, axis, Spool::default());
        let fetch = SliversOrShares {
            slivers,
            output: output.map(Output::new),
            omits_padding: axis == Axis::Primary,
        };
        let first = self.gather(committee, wanted.clone(), fetch.clone(), &mut report).await;
        let (mut failures, mut found) = (first.report.failures.clone(), Decodable::default());
        let shares = found.add(first.enough()?);
        if !shares.is_empty() {
            found = compute(move || found.with_padding(shares)).await;
        }
        let present = found.pairs();
        if present.len() >= wanted.need {
            return Ok(found);
        }

        // A node or the writer has lied. Whole slivers show which, since each is checked by itself.
        wanted.need -= present.len();
        wanted.order.retain(|shard| {
            !present.contains(&committee.shards().pair_on(&id, *shard))
                && !failures.contains_key(&committee.owner(*shard))
        });
        let fetch = SliversOrShares { omits_padding: false, ..fetch };
        match self.gather(committee, wanted, fetch, &mut report).await.enough() {
            Ok(items) => {
                found.add(items);
                Ok(found)
            }
            Err(mut shortfall) => {
                shortfall.available += present.len();
                shortfall.failures.append(&mut failures);
                Err(shortfall)
            }
        }
    }
}
