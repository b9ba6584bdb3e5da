//! Fuzz targets for packed folders and age files, and packs in memory for them and for tests.

use std::{collections::HashMap, ops::Range, path::PathBuf, sync::Arc};

use floe_codec::{BlobId, Content};
use futures::{FutureExt as _, future::BoxFuture};

use super::{
    Index, Root,
    chunks::{Encoder, Keys},
    format::{Body, Child, Chunks, Entry, FOLDER_MODE_BITS, MAX_PAGE_LEN, Page, Reference, Time},
    traverse::{ChunkCursor, PageLoader, Traversal, Visit},
};
use crate::{
    Encryption, Error, Identities,
    objects::{
        hidden_names,
        packs::{Location, Pack, PackSource},
    },
};

/// A key that protects nothing.
pub(super) const IDENTITY: &str =
    "AGE-SECRET-KEY-1DCT8NW4XJS4MRZ0HA0ZC8H5MQC9TL3XQ4U2C6R6DQ5FUD3ZNNCHQNVZ6H6";
const RECIPIENT: &str = "age17hcpm22y8jrx9nexuc5z26qgtmx7pfuk7waarfmaqff6ya2qkudqf2qp5j";

pub(super) fn encryption() -> Encryption {
    Encryption::new([1; 32], &[RECIPIENT.parse().expect("it is fixed")])
        .expect("it is one recipient")
}

#[derive(Default, Clone)]
pub(super) struct MemoryPacks(pub(super) HashMap<BlobId, Content>);

impl PackSource for MemoryPacks {
    fn read(&self, pack: Pack, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>> {
        futures::future::ready(
            self.0.get(&pack.id).map(|all| all.slice(range)).ok_or(Error::NoFolder(pack.id)),
        )
        .boxed()
    }
}

/// An index of hand-made pieces, which lie in one pack and are not compressed.
#[derive(Default)]
pub(super) struct HandMade(Vec<u8>);

impl HandMade {
    pub(super) fn add(&mut self, plain: &[u8]) -> Reference {
        let location = Location { pack: 0, offset: self.0.len() as u32, len: plain.len() as u32 };
        self.0.extend_from_slice(plain);
        Reference { hash: Keys::new(None).hash(plain), size: location.len, location }
    }

    pub(super) fn into_index(self, top: Entry) -> Result<Index, Error> {
        let pack = Pack { id: BlobId([0; 32]), len: self.0.len() as u32 };
        let packs = MemoryPacks([(pack.id, self.0.into())].into());
        Index::new(Root::new([(0, pack)].into(), &top, None), Keys::new(None), Arc::new(packs))
    }
}

pub(super) fn entry(name: &[u8], size: u64, body: Body) -> Entry {
    Entry {
        name: name.into(),
        mode: 0o755,
        modified: Time { seconds: 1_800_000_000, nanos: 5 },
        size,
        body,
    }
}

/// Some pieces for a page to refer to, and pages that do.
fn fixture() -> (HandMade, Vec<Page>) {
    let mut pieces = HandMade::default();
    let chunk = pieces.add(b"chunk");
    let list = pieces.add(&Page::Chunks(vec![chunk]).to_bytes());
    let leaf = pieces.add(
        &Page::Entries(vec![entry(b"a", 5, Body::File(Chunks::Inline(vec![chunk])))]).to_bytes(),
    );
    let entries = vec![
        entry(b"file", 5, Body::File(Chunks::Paged(list))),
        entry(b"folder", 5, Body::Folder(Some(leaf))),
        entry(b"link", 0, Body::Link(b"../x".into())),
    ];
    let children = vec![Child { first_name: b"a".into(), size: 5, page: leaf }];
    (pieces, vec![Page::Entries(entries), Page::Inner { height: 1, children }])
}

/// Inputs that [`packed`] accepts.
pub fn packed_seeds() -> Vec<Vec<u8>> {
    let (packs, top) =
        ([(3, Pack { id: BlobId([7; 32]), len: 9 })], entry(b"", 0, Body::Folder(None)));
    let roots = [None, Some(&encryption())]
        .map(|encryption| (0, Root::new(packs.into(), &top, encryption).to_bytes()));
    let pages = fixture().1.into_iter().map(|page| (1, page.to_bytes()));
    let compressed = (2, Encoder::new(Keys::new(None)).encode(&[7; 4096]));
    roots
        .into_iter()
        .chain(pages)
        .chain([compressed])
        .map(|(kind, bytes)| [&[kind], &bytes[..]].concat())
        .collect()
}

/// The first byte says whether the rest is a root, the top page of an index, or a stored chunk.
pub fn packed(input: &[u8]) -> bool {
    match input.split_first() {
        Some((0, bytes)) => Root::parse(bytes).is_some_and(|root| {
            assert_eq!(Root::parse(&root.to_bytes()).as_ref(), Some(&root));
            let identities = Identities::parse(IDENTITY).filter(|_| root.is_encrypted());
            root.keys(identities.as_ref()).and_then(|keys| root.top(&keys)).is_ok()
        }),
        Some((1, bytes)) if bytes.len() <= MAX_PAGE_LEN as usize => {
            Page::parse(bytes).is_some_and(|page| {
                assert_eq!(Page::parse(&page.to_bytes()).as_ref(), Some(&page));
                let mut pieces = fixture().0;
                let top =
                    entry(b"", page.size().unwrap_or(0), Body::Folder(Some(pieces.add(bytes))));
                let walked = async { walk(pieces.into_index(top)?).await };
                walked.now_or_never().expect("packs in memory never wait").is_ok()
            })
        }
        Some((2, bytes)) => {
            let keys = Keys::new(None);
            let reference = Reference {
                hash: keys.hash(&[7; 4096]),
                size: 4096,
                location: Location::default(),
            };
            keys.decode(reference, bytes).inspect(|plain| assert_eq!(**plain, [7; 4096])).is_ok()
        }
        _ => false,
    }
}

/// Goes through all of an index, and checks what a restore relies on.
async fn walk(index: Index) -> Result<(), Error> {
    let mut traversal =
        Traversal::new(PageLoader::for_many(index.clone()), PathBuf::new(), &index.top, true);
    let mut total: u64 = 0;
    while let Some(visit) = traversal.next().await? {
        let Visit::Entry(entry) = visit else { continue };
        assert!(
            traversal
                .path()
                .components()
                .all(|step| matches!(step, std::path::Component::Normal(_)))
        );
        assert_eq!(entry.mode & !FOLDER_MODE_BITS, 0);
        if let Body::File(chunks) = &entry.body {
            let mut cursor = ChunkCursor::new(chunks, entry.size, 0);
            while let Some((_, chunk)) = cursor.next(&mut traversal.loader).await? {
                total += index.keys.decode(chunk, &index.packs.read(chunk.location).await?)?.len()
                    as u64;
            }
        }
    }
    assert_eq!(total, index.top.size);
    Ok(())
}

/// Inputs that [`encrypted`] accepts.
pub fn encrypted_seeds() -> Vec<Vec<u8>> {
    let names = hidden_names::to_bytes(&[hidden_names::Record {
        name: "name".into(),
        tags: [("key".into(), "value".into())].into(),
        size: 5,
    }]);
    let files =
        [Vec::new(), b"plaintext".into()].map(|plain| (0, encryption().encrypt_bytes(plain, "")));
    let others = [(1, names), (2, IDENTITY.into()), (3, RECIPIENT.into())];
    files.into_iter().chain(others).map(|(kind, bytes)| [&[kind], &bytes[..]].concat()).collect()
}

/// The first byte says whether the rest is an age file, the names of an encrypted quilt, an identity file or a recipient.
pub fn encrypted(input: &[u8]) -> bool {
    let text = |bytes| String::from_utf8_lossy(bytes);
    match input.split_first() {
        Some((0, bytes)) => Identities::parse(IDENTITY).is_some_and(|identities| {
            let plain = identities.decrypt(&bytes.to_vec().into());
            plain
                .inspect(|plain| {
                    assert!(matches!(plain.to_bytes().as_deref(), Ok(b"" | b"plaintext")))
                })
                .is_ok()
        }),
        Some((1, bytes)) => hidden_names::parse(bytes).is_ok(),
        Some((2, bytes)) => Identities::parse(&text(bytes)).is_some(),
        Some((3, bytes)) => text(bytes)
            .parse()
            .is_ok_and(|recipient| Encryption::new([1; 32], &[recipient]).is_ok()),
        _ => false,
    }
}
