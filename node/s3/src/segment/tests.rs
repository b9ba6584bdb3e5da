use super::*;

fn stream(changes: &[Change]) -> Vec<u8> {
    let folder = std::env::temp_dir();
    let mut writer = RowWriter::new(&folder).unwrap();
    changes.iter().for_each(|(key, value)| writer.write(key, value.as_deref()).unwrap());
    writer.finish().unwrap().to_bytes().unwrap().into()
}

fn read(stream: &[u8]) -> Result<Vec<Change>> {
    let mut reader = RowReader::new(stream)?;
    std::iter::from_fn(|| reader.next().transpose()).collect()
}

#[test]
fn rows_read_back_and_a_stream_that_is_cut_short_or_has_a_local_row_is_refused() {
    let changes = [
        (key::bucket("a"), Some(vec![7; 300])),
        (key::garbage(1), Some(Vec::new())),
        (key::bucket("b"), None),
    ];
    let whole = stream(&changes);
    assert_eq!(read(&whole).unwrap(), changes);
    assert!((1..whole.len()).all(|len| read(&whole[..len]).is_err()));
    assert!(read(&stream(&[(key::state(), None)])).is_err());
    assert!(
        read(&stream(&[(key::bucket("a"), Some(vec![0; MAX_VALUE_LEN as usize + 1]))])).is_err()
    );
}

#[test]
fn many_flushes_leave_few_segments_and_store_each_row_a_few_times() {
    // A flush that only rewrites packs begins with none of its rows.
    for known in [1000, 0] {
        let (mut segments, mut stored): (Vec<Segment>, u64) = Default::default();
        for _ in 0..1000 {
            let taken = segments.split_off(segments_to_keep(&segments, known));
            let rows = 1000 + taken.iter().map(|segment| segment.rows).sum::<u64>();
            segments.push(Segment { rows, ..Segment::default() });
            stored += rows;
            assert!(segments.len() <= 10);
        }
        assert!(stored < 12 * 1000 * 1000, "{stored}");
    }
}
