//! The checksum at the end of a stored value. redb verifies its own only during a repair.

pub(crate) const LEN: usize = size_of::<u32>();

/// It covers the key too, so that a value in the wrong place counts as damaged.
pub(crate) fn of(key: &[u8], data: &[u8]) -> [u8; LEN] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(data);
    hasher.finalize().to_be_bytes()
}

pub(crate) fn close(key: &[u8], mut data: Vec<u8>) -> Vec<u8> {
    data.extend(of(key, &data));
    data
}

/// The data of a value, unless it is damaged.
pub(crate) fn open<'a>(key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (data, sum) = value.split_last_chunk::<LEN>()?;
    (of(key, data) == *sum).then_some(data)
}
