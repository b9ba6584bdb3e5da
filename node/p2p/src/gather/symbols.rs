//! Gathering recovery symbols, each checked against the hash of its sliver.

use std::sync::Arc;

use floe_codec::{PairIndex, Recovery, ShardIndex, Symbols};
use floe_proto::wire::{self, Part, request};

use super::{Fetch, Source};
use crate::PeerError;

#[derive(Clone)]
pub(super) struct SymbolsFor(pub(super) Arc<Recovery>);

impl Fetch for SymbolsFor {
    type Item = Symbols;

    async fn run(&self, source: &mut Source<Self::Item>) -> Result<(), PeerError> {
        let (id, layout, axis) =
            (self.0.metadata().id(), self.0.metadata().layout(), self.0.axis());
        let shards = layout.shards();
        let pairs: Vec<PairIndex> = self.0.targets().collect();
        let targets: Vec<ShardIndex> =
            pairs.iter().map(|pair| shards.shard_of(&id, *pair)).collect();
        let request = wire::Symbols {
            blob_id: wire::blob_id_bytes(id),
            part: Part::from(axis.crossing()).into(),
            shards: source.asked(),
            targets: wire::shard_set_bytes(shards, &targets),
        };
        source.channel.send_request(request::Kind::Symbols(request)).await?;

        let each = Recovery::answer_len(layout, axis, &pairs);
        while let Some(batch) = source.next_batch().await? {
            let mut body = source.channel.receive_body(batch.len() * each).await?;
            let recovery = self.0.clone();
            source.check(body.len(), move || {
                let (mut proven, mut first_error) = (Vec::new(), None);
                for shard in batch {
                    match recovery.verify(shards.pair_on(&id, shard), body.split_to(each)) {
                        Ok(symbols) => proven.push((shard, symbols)),
                        Err(error) => drop(first_error.get_or_insert(error.into())),
                    }
                }
                (proven, first_error)
            });
        }
        Ok(())
    }
}
