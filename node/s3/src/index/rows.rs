//! Reading and writing rows.

use std::{
    iter,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use prost::Message;
use redb::{AccessGuard, ReadOnlyTable, ReadableTable, Table};

use super::{
    key, next_id, now,
    records::{Blob, Obsolete},
    state::State,
};
use crate::error::{Error, Result};

type Raw = &'static [u8];

/// A row as it lies in the table.
pub(crate) struct Row<'a>(AccessGuard<'a, Raw>, AccessGuard<'a, Raw>);

impl Row<'_> {
    pub(crate) fn key(&self) -> &[u8] {
        self.0.value()
    }

    pub(crate) fn value(&self) -> &[u8] {
        self.1.value()
    }

    pub(crate) fn decode<M: Message + Default>(&self) -> Result<M> {
        M::decode(self.value()).map_err(Error::index)
    }
}

/// What a view and a transaction have in common. All of it blocks.
pub(crate) trait Rows {
    fn table(&self) -> &impl ReadableTable<Raw, Raw>;

    fn raw(&self, key: &[u8]) -> Result<Option<AccessGuard<'_, Raw>>> {
        self.table().get(key).map_err(Error::index)
    }

    fn has(&self, key: &[u8]) -> Result<bool> {
        Ok(self.raw(key)?.is_some())
    }

    fn get<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>> {
        self.raw(key)?.map(|value| M::decode(value.value()).map_err(Error::index)).transpose()
    }

    /// The rows whose keys start with `prefix` and are not below `from`.
    fn scan<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Row<'a>>> + 'a> {
        let (rows, prefix) = (self.table().range(from.max(prefix)..), prefix.to_vec());
        let rows = match rows {
            Ok(rows) => {
                rows.map(|row| row.map(|(key, value)| Row(key, value)).map_err(Error::index))
            }
            Err(error) => return Box::new(iter::once(Err(Error::index(error)))),
        };
        Box::new(
            rows.take_while(move |row| {
                row.as_ref().map_or(true, |row| row.key().starts_with(&prefix))
            }),
        )
    }

    /// The keys and the records of the rows whose keys start with `prefix`.
    fn all<M: Message + Default>(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, M)>> {
        let decode =
            |row: Result<Row<'_>>| row.and_then(|row| Ok((row.key().to_vec(), row.decode()?)));
        self.scan(prefix, &[]).map(decode).collect()
    }

    /// The first `most` keys of a [scan](Self::scan).
    fn keys(&self, prefix: &[u8], from: &[u8], most: usize) -> Result<Vec<Vec<u8>>> {
        self.scan(prefix, from).take(most).map(|row| Ok(row?.key().to_vec())).collect()
    }

    fn has_any(&self, prefix: &[u8]) -> Result<bool> {
        Ok(self.scan(prefix, &[]).next().transpose()?.is_some())
    }
}

/// The rows as of one commit.
pub(crate) struct View(pub(super) ReadOnlyTable<Raw, Raw>);

impl Rows for View {
    fn table(&self) -> &impl ReadableTable<Raw, Raw> {
        &self.0
    }
}

/// The rows and the state, with the changes of a commit that is under way.
pub(crate) struct Transaction<'a> {
    table: Table<'a, Raw, Raw>,
    pub(crate) state: State,
    last_id: &'a AtomicU64,
    /// The generation that a flush is storing, while that writes its own rows.
    flushed_generation: Option<u64>,
    /// The bytes of all changed rows, and of those among them that go to the network.
    pub(super) written_bytes: u64,
    replicated_bytes: u64,
}

impl Rows for Transaction<'_> {
    fn table(&self) -> &impl ReadableTable<Raw, Raw> {
        &self.table
    }
}

impl<'a> Transaction<'a> {
    pub(super) fn new(table: Table<'a, Raw, Raw>, state: State, last_id: &'a AtomicU64) -> Self {
        Self {
            table,
            state,
            last_id,
            flushed_generation: None,
            written_bytes: 0,
            replicated_bytes: 0,
        }
    }

    pub(super) fn finish(mut self) -> Result<State> {
        self.state.totals.last_id = self.state.totals.last_id.max(self.last_id.load(Relaxed));
        self.write_unjournaled(&key::state(), Some(&self.state.encode_to_vec()))?;
        Ok(self.state)
    }

    pub(crate) fn new_id(&self) -> u64 {
        next_id(self.last_id)
    }

    fn generation(&self) -> u64 {
        self.flushed_generation.unwrap_or(self.state.generation)
    }

    /// Runs `work` so that its changes belong to a generation that has ended, and is being flushed.
    pub(crate) fn in_generation<T>(
        &mut self,
        generation: u64,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.flushed_generation = Some(generation);
        let result = work(self);
        self.flushed_generation = None;
        result
    }

    /// Runs a user's write. If that changes anything, a flush becomes due.
    pub(crate) fn as_change<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.replicated_bytes;
        let result = work(self);
        if self.replicated_bytes > before {
            self.state.written.changes += 1;
            self.state.written.row_bytes += self.replicated_bytes - before;
            self.state.changed_since.get_or_insert_with(now);
        }
        result
    }

    pub(crate) fn put(&mut self, key: &[u8], record: &impl Message) -> Result<()> {
        self.write(key, Some(&record.encode_to_vec()))
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Result<()> {
        self.write(key, None)
    }

    /// Sets a row, or removes it if there is no value.
    pub(crate) fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if key::is_replicated(key) {
            self.replicated_bytes += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
            self.write_unjournaled(&key::journal(self.generation(), key), Some(&[]))?;
        }
        self.write_unjournaled(key, value)
    }

    /// The same for a row that the network has already.
    pub(crate) fn write_unjournaled(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.written_bytes += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        let outcome = match value {
            Some(value) => self.table.insert(key, value).map(drop),
            None => self.table.remove(key).map(drop),
        };
        outcome.map_err(Error::index)
    }

    /// Has a blob deleted once the network has an index with this change.
    pub(crate) fn retire(&mut self, blob: Blob) -> Result<()> {
        self.put(&key::obsolete(blob.id()), &Obsolete { blob, generation: self.generation() })
    }
}
