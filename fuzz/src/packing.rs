//! Quilts, and the manifests of folders and large files.

use floe_codec::{
    BlobId, Content, Folder, LargeFile, ShardCount,
    quilt::{self, Patch, QuiltError, Tags},
};

fn shards() -> ShardCount {
    ShardCount::new(10).unwrap()
}

pub(crate) fn quilt_seeds() -> Vec<Vec<u8>> {
    let patch =
        |name: &str, tags: Tags| Patch { name: name.into(), tags, data: vec![7_u8; 40].into() };
    let patches =
        vec![patch("a/ö", Tags::new()), patch("b", [("key".into(), "value".into())].into())];
    vec![quilt::pack(shards(), patches).unwrap().0.to_bytes().unwrap().into()]
}

/// Reads a whole quilt as a client does.
pub(crate) fn quilts(input: &[u8]) -> bool {
    let whole = Content::from(input.to_vec());
    let read = || -> Result<(), QuiltError> {
        let first = quilt::columns_of(shards(), &whole, 0..1)?;
        let index = quilt::columns_of(shards(), &whole, 0..quilt::index_columns(&first)?)?;
        for entry in quilt::parse_index(shards(), &index, first.len() as usize)? {
            let columns = quilt::columns_of(shards(), &whole, entry.columns)?;
            let patch = Patch::parse(&columns)?;
            assert!(patch.data.len() < columns.len());
            assert!(![entry.name, patch.name].concat().contains(char::is_control));
        }
        Ok(())
    };
    // A patch's ID can name any columns, and a reader may meet any bytes there.
    let _ = (Patch::parse(&whole), quilt::index_columns(&whole));
    read().is_ok()
}

pub(crate) fn manifest_seeds() -> Vec<Vec<u8>> {
    let ids = |count: u8| Vec::from_iter((0..count).map(|byte| BlobId([byte; 32])));
    let file =
        (1..9).find_map(|count| LargeFile::new(shards(), shards().max_blob_len() + 1, ids(count)));
    vec![Folder::new(ids(3)).unwrap().to_bytes().into(), file.unwrap().to_bytes().into()]
}

pub(crate) fn manifests(input: &[u8]) -> bool {
    if let Some(folder) = Folder::parse(input) {
        assert!(folder.to_bytes() == input && Folder::has_len(input.len() as u64));
    } else if let Some(file) = LargeFile::parse(input) {
        assert!(file.to_bytes() == input && LargeFile::has_len(input.len() as u64));
        let size = file.size();
        assert_eq!(
            file.into_spans(0..u64::MAX).map(|span| span.range.end - span.range.start).sum::<u64>(),
            size
        );
    } else {
        return false;
    }
    true
}
