//! Entry points for the fuzzer. The first byte of an input says what the rest is.

use prost::Message as _;
use s3s::dto::BucketLifecycleConfiguration;

use crate::{
    api::{Policy, from_xml},
    index::{key, records::Version, state::FORMAT},
    lifecycle::rules,
    segment::{Head, RowReader, RowWriter},
};

/// Parses a blob of the index, a stream of rows, a policy or lifecycle rules, and says whether it was accepted.
pub fn run(input: &[u8]) -> bool {
    let Some((kind, rest)) = input.split_first() else { return false };
    let text = String::from_utf8_lossy(rest);
    match kind % 4 {
        0 => Head::parse(rest).is_ok(),
        1 => RowReader::new(rest).is_ok_and(|mut reader| {
            std::iter::from_fn(|| reader.next().transpose()).take(1000).all(|change| {
                change.is_ok_and(|(row, value)| {
                    let _ = (key::text(&row, 1), key::first_number(&row), key::last_number(&row));
                    Version::decode(&value.unwrap_or_default()[..])
                        .is_ok_and(|version| version.size() < u64::MAX)
                })
            })
        }),
        2 => Policy::parse("bucket", &text).is_ok_and(|policy| policy.allows_get("a/b")),
        _ => from_xml::<BucketLifecycleConfiguration>(&text)
            .is_some_and(|mut all| rules::check(&mut all.rules).is_ok()),
    }
}

/// Inputs that are accepted.
pub fn seeds() -> Vec<Vec<u8>> {
    let folder = std::env::temp_dir();
    let mut rows = RowWriter::new(&folder).expect("there is a temporary folder");
    let version = Version { etag: "etag".into(), ..Version::default() }.encode_to_vec();
    let rows =
        rows.write(&key::version("bucket", "a/b", 1), Some(&version)).and_then(|()| rows.finish());
    let seeds: [Vec<u8>; 4] = [
        Head { format: FORMAT, start: vec![1; 9], ..Head::default() }.encode_to_vec(),
        rows.ok().and_then(|rows| rows.to_bytes().ok()).expect("the folder can be written").into(),
        r#"{"Statement":[{"Effect":"Allow","Principal":"*","Action":["s3:GetObject"],"Resource":"arn:aws:s3:::bucket/a*"}]}"#.into(),
        "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter><Prefix>a</Prefix></Filter>\
         <Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration></Rule></LifecycleConfiguration>"
            .into(),
    ];
    (0..).zip(seeds).map(|(kind, seed): (u8, Vec<u8>)| [vec![kind], seed].concat()).collect()
}
