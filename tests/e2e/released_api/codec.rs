//! `floe-codec`.

use floe_codec::{
    quilt::{Entry, Patch, QuiltError, Tags},
    *,
};

use super::*;

functions! {
    AnyId::blob(&AnyId) -> BlobId;
    Content::len(&Content) -> u64;
    Content::is_empty(&Content) -> bool;
    Content::slice(&Content, Range<u64>) -> Content;
    Content::chunks(&Content, u64) -> impl Iterator<Item = Content>;
    Content::to_bytes(&Content) -> Result<Bytes, SpillError>;
    Content::write_to(&Content, File) -> Result<(), CopyError>;
    Spool::with_memory(u64) -> Spool;
    Spool::keep(&Spool, Bytes) -> Result<Content, SpillError>;
    Spool::copy(&Spool, &Content) -> Result<Content, SpillError>;
    Spool::read_from(&Spool, File) -> Result<Content, CopyError>;
    decode(&[Sliver], Option<&Metadata>, Check) -> Result<Bytes, DecodeError>;
    decode_content(&[Sliver<Content>], Option<&Metadata>, Check) -> Result<Content, DecodeError>;
    EncodedBlob::id(&EncodedBlob) -> BlobId;
    EncodedBlob::metadata(&EncodedBlob) -> &Metadata;
    EncodedBlob::sliver(&EncodedBlob, Axis, PairIndex) -> Sliver;
    encode(ShardCount, Bytes) -> Result<EncodedBlob, GeometryError>;
    Metadata::of(ShardCount, &Bytes) -> Result<Metadata, GeometryError>;
    Encoding::new(ShardCount, &Content) -> Result<Encoding, EncodeError>;
    Encoding::id(&Encoding) -> BlobId;
    Encoding::metadata(&Encoding) -> &Metadata;
    Encoding::sliver(&Encoding, Axis, PairIndex) -> Sliver<Content>;
    Metadata::of_content(ShardCount, &Content) -> Result<Metadata, EncodeError>;
    Folder::new(Vec<BlobId>) -> Option<Folder>;
    Folder::quilts(&Folder) -> &[BlobId];
    Folder::to_bytes(&Folder) -> Bytes;
    Folder::parse(&[u8]) -> Option<Folder>;
    Axis::crossing(Axis) -> Axis;
    ShardIndex(u16) -> ShardIndex;
    PairIndex(u16) -> PairIndex;
    ShardCount::new(u64) -> Result<ShardCount, GeometryError>;
    ShardCount::get(ShardCount) -> usize;
    ShardCount::faulty(ShardCount) -> usize;
    ShardCount::quorum(ShardCount) -> usize;
    ShardCount::threshold(ShardCount, Axis) -> usize;
    ShardCount::max_blob_len(ShardCount) -> u64;
    ShardCount::shards(ShardCount) -> impl DoubleEndedIterator<Item = ShardIndex>;
    ShardCount::pairs(ShardCount) -> impl DoubleEndedIterator<Item = PairIndex>;
    ShardCount::shard_of(ShardCount, &BlobId, PairIndex) -> ShardIndex;
    ShardCount::pair_on(ShardCount, &BlobId, ShardIndex) -> PairIndex;
    Layout::new(ShardCount, u64) -> Result<Layout, GeometryError>;
    Layout::shards(Layout) -> ShardCount;
    Layout::blob_len(Layout) -> u64;
    Layout::symbol_size(Layout) -> usize;
    Layout::sliver_len(Layout, Axis) -> usize;
    Layout::pair_len(Layout) -> usize;
    Layout::shard_len(Layout) -> usize;
    Layout::stored_size(Layout) -> u64;
    PairHeader::byte_len(ShardCount) -> usize;
    PairHeader::verify(BlobId, ShardCount, PairIndex, Bytes) -> Result<PairHeader, VerifyError>;
    PairHeader::id(&PairHeader) -> BlobId;
    PairHeader::layout(&PairHeader) -> Layout;
    PairHeader::pair(&PairHeader) -> PairIndex;
    PairHeader::bytes(&PairHeader) -> &Bytes;
    Metadata::headers(&Metadata, Vec<PairIndex>) -> Vec<PairHeader>;
    recover_metadata(&[PairHeader]) -> Option<Metadata>;
    BlobId([u8; 32]) -> BlobId;
    Inconsistency::byte_len(Layout, Axis) -> usize;
    Inconsistency::verify(BlobId, Layout, Axis, Bytes) -> Result<Inconsistency, VerifyError>;
    Inconsistency::id(&Inconsistency) -> BlobId;
    Inconsistency::axis(&Inconsistency) -> Axis;
    Inconsistency::bytes(&Inconsistency) -> &Bytes;
    LargeFile::max_size(ShardCount) -> u64;
    LargeFile::new(ShardCount, u64, Vec<BlobId>) -> Option<LargeFile>;
    LargeFile::size(&LargeFile) -> u64;
    LargeFile::parts(&LargeFile) -> &[BlobId];
    LargeFile::into_spans(LargeFile, Range<u64>) -> impl Iterator<Item = Span>;
    LargeFile::to_bytes(&LargeFile) -> Bytes;
    LargeFile::parse(&[u8]) -> Option<LargeFile>;
    cut(ShardCount, File, u64) -> Result<Cut<File>, CopyError>;
    Metadata::new(Layout, Bytes) -> Result<Metadata, VerifyError>;
    Metadata::verify(BlobId, Layout, Bytes) -> Result<Metadata, VerifyError>;
    Metadata::id(&Metadata) -> BlobId;
    Metadata::layout(&Metadata) -> Layout;
    Metadata::hashes(&Metadata) -> &Bytes;
    quilt::check(ShardCount, Vec<(&str, &Tags, u64)>) -> Result<u64, QuiltError>;
    quilt::pack(ShardCount, Vec<Patch>) -> Result<(Content, Vec<Entry>), QuiltError>;
    recovery_symbols(Axis, &[(&PairHeader, Bytes)], &[PairIndex])
        -> Vec<Result<Bytes, VerifyError>>;
    Recovery::new(Metadata, Axis, &[PairIndex]) -> Recovery;
    Recovery::metadata(&Recovery) -> &Metadata;
    Recovery::axis(&Recovery) -> Axis;
    Recovery::targets(&Recovery) -> impl ExactSizeIterator<Item = PairIndex>;
    Recovery::answer_len(Layout, Axis, &[PairIndex]) -> usize;
    Recovery::verify(&Recovery, PairIndex, Bytes) -> Result<Symbols, VerifyError>;
    Recovery::finish(&Recovery, &[Symbols]) -> Result<Vec<Sliver>, RecoveryError>;
    Sliver::id(&Sliver) -> BlobId;
    Sliver::axis(&Sliver) -> Axis;
    Sliver::pair(&Sliver) -> PairIndex;
    Sliver::data(&Sliver) -> &Bytes;
    Sliver::load(&Sliver<Content>) -> Result<Sliver, SpillError>;
    verify_contents(Axis, &[(&PairHeader, Content)])
        -> Result<Vec<Result<Sliver<Content>, VerifyError>>, SpillError>;
    verify_slivers(Axis, &[(&PairHeader, Bytes)]) -> Vec<Result<Sliver, VerifyError>>;
}

structs! {
    Span { blob: BlobId, blob_len: u64, range: Range<u64> }
    Patch { name: String, tags: Tags, data: Content }
    Entry { name: String, tags: Tags, columns: Range<u16> }
}

enums! {
    AnyId { Blob(BlobId), Patch(BlobId, Range<u16>), Folder(BlobId), File(BlobId); _ }
    CopyError { Stream(io::Error), Spill(SpillError) }
    Check { Skip, Default, Strict }
    DecodeError { TooFew, Mixed, Inconsistent, Spill(SpillError); _ }
    EncodeError { Geometry(GeometryError), Spill(SpillError) }
    GeometryError { ShardCount(u64), TooLarge { len: u64, max: u64, shards: ShardCount }; _ }
    Axis { Primary, Secondary }
    ParseIdError { Length(usize), Character(char), Ending; _ }
    VerifyError {
        Geometry(GeometryError), Length { expected: usize, got: usize }, Metadata,
        Sliver { axis: Axis, pair: PairIndex }, Symbols, Consistent; _
    }
    QuiltError {
        Name(String), Repeat(String), Tags(String), TooLarge, Malformed(&'static str),
        Spill(SpillError); _
    }
    RecoveryError { TooFew, Inconsistent(Inconsistency); _ }
}

traits! {
    AnyId: Debug, Clone, Eq, FromStr, Display;
    SpillError: Copy, Eq, StdError;
    CopyError: StdError, From<io::Error>, From<SpillError>;
    Content: Clone, Default, FromIterator<Content>, From<Bytes>, From<Vec<u8>>,
        From<&'static str>, Debug;
    Spool: Debug, Clone, Default;
    Check: Debug, Copy, Default, Eq;
    DecodeError: Clone, Eq, StdError, From<SpillError>;
    EncodedBlob: Debug, Clone;
    EncodeError: Clone, Eq, StdError, From<GeometryError>, From<SpillError>;
    Encoding: Debug, Clone, From<EncodedBlob>;
    Folder: Debug, Clone, Eq;
    GeometryError: Clone, Eq, StdError;
    Axis: Debug, Copy, Eq, Hash, Display;
    ShardIndex: Debug, Copy, Ord, Hash;
    PairIndex: Debug, Copy, Ord, Hash;
    ShardCount: Debug, Copy, Eq, Hash, Display;
    Layout: Debug, Copy, Eq;
    PairHeader: Debug, Clone, Eq;
    BlobId: Copy, Ord, Hash, FromStr, Display, Debug;
    ParseIdError: Clone, Eq, StdError;
    Inconsistency: Debug, Clone, Eq;
    LargeFile: Debug, Clone, Eq;
    Span: Debug, Clone, Eq;
    Cut<File>: Debug;
    Parts<File>: Debug, Iterator<Item = Result<Content, CopyError>>;
    VerifyError: Clone, Eq, StdError, From<GeometryError>;
    Metadata: Debug, Clone, Eq;
    Patch: Debug, Clone;
    Entry: Debug, Clone, Eq;
    QuiltError: Clone, Eq, StdError, From<SpillError>;
    Recovery: Debug, Clone;
    Symbols: Debug, Clone, Eq;
    RecoveryError: Clone, Eq, StdError;
    Sliver: Debug, Clone, Eq;
}

const _: usize = Folder::MAX_QUILTS;
const _: u64 = Folder::MAX_LEN;
const _: u16 = ShardCount::MIN;
const _: u16 = ShardCount::MAX;
const _: u64 = LargeFile::MAX_LEN;
const _: fn(Tags) -> BTreeMap<String, String> = |tags| tags;
const _: fn(Cut<File>) -> Result<Content, Parts<File>> = |cut| match cut {
    Cut::Blob(data) => Ok(data),
    Cut::Parts(parts) => Err(parts),
};
