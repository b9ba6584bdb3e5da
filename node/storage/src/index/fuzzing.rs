//! Rows of the index and saved timetables from a bad disk, whose checksums happen to be right.

use floe_challenge::Gate;
use floe_codec::BlobId;
use floe_proto::Schedule;

use super::BlobRecord;
use crate::store::{SavedTimetable, checksum};

const ID: BlobId = BlobId([1; 32]);

/// Inputs that [`rows`] accepts.
pub fn row_seeds() -> Vec<Vec<u8>> {
    let timetable = [1000, 800, 60, 0, 900].map(u64::to_be_bytes).concat();
    // The first is a certified blob of 9 bytes, which ends with epoch 3.
    vec![
        vec![0x08, 2, 0x10, 1, 0x20, 9, 0x28, 1, 0x30, 3],
        [&timetable[..], &[6]].concat(),
        timetable,
    ]
}

/// Takes the input for a blob's row, which has to read back, and for a timetable, by which a gate has to work.
pub fn rows(input: &[u8]) -> bool {
    let record = BlobRecord::decode(ID, &checksum::close(&ID.0, input.into()));
    assert!(record.is_none_or(|record| BlobRecord::decode(ID, &record.encode(ID)) == Some(record)));
    let Some(SavedTimetable { timetable, rounds, begun, .. }) = SavedTimetable::decode(input)
    else {
        return record.is_some();
    };
    for gate in
        [Gate::new(timetable, begun), Gate::on_schedule(Schedule { timetable, rounds }, begun)]
    {
        for now in [0, timetable.start, u64::MAX] {
            let _ = (gate.stage(now), gate.may_collect(now));
        }
    }
    true
}
