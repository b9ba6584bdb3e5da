use std::{
    fs,
    io::{Read as _, Write as _},
};

use super::*;

fn key_pair(is_post_quantum: bool) -> (String, Recipient) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    let create = if is_post_quantum { Identities::create_post_quantum } else { Identities::create };
    let recipient = create(&path).unwrap();
    (fs::read_to_string(path).unwrap(), recipient)
}

fn kind(result: Result<impl Sized, Error>) -> ObjectErrorKind {
    match result.err() {
        Some(Error::Object(error)) => error.kind(),
        other => panic!("{other:?}"),
    }
}

const LENGTHS: [u64; 7] =
    [0, 1, CHUNK_LEN - 1, CHUNK_LEN, CHUNK_LEN + 1, SEGMENT_LEN, SEGMENT_LEN + 5];

#[test]
fn the_age_crate_reads_what_floe_writes_and_the_other_way_round() {
    for is_post_quantum in [false, true] {
        let [(text, recipient), (_, other)] = [is_post_quantum; 2].map(key_pair);
        let encryption = Encryption::new([1; 32], &[other, recipient]).unwrap();
        let theirs = || age::IdentityFile::from_buffer(text.as_bytes()).unwrap();
        for len in LENGTHS {
            let plaintext = b"0123456789a".repeat(len as usize / 11 + 1)[..len as usize].to_vec();
            let (file, mut opened) = (encryption.encrypt_bytes(plaintext.clone(), ""), Vec::new());
            assert_eq!(file.len() as u64, encryption.encrypted_len(len));
            let keys = theirs().into_identities().unwrap();
            let reader =
                age::Decryptor::new(&file[..]).unwrap().decrypt(keys.iter().map(|key| &**key as _));
            reader.unwrap().read_to_end(&mut opened).unwrap();
            assert!(opened == plaintext);

            let keys = theirs().to_recipients().unwrap();
            let encryptor =
                age::Encryptor::with_recipients(keys.iter().map(|key| &**key as _)).unwrap();
            let mut writer = encryptor.wrap_output(Vec::new()).unwrap();
            writer.write_all(&plaintext).unwrap();
            let opened =
                Identities::parse(&text).unwrap().decrypt(&writer.finish().unwrap().into());
            assert!(opened.unwrap().to_bytes().unwrap() == plaintext);
        }
    }
}

#[test]
fn only_the_same_wallet_recipients_label_and_data_give_the_same_keys() {
    let [a, b] = [false; 2].map(|kind| key_pair(kind).1);
    let nonce = |wallet: u8, recipients: &[Recipient], label: &str, data: &str| {
        let encryption = Encryption::new([wallet; 32], recipients).unwrap();
        encryption.encrypt_bytes(data.into(), label)[encryption.header_len as usize - 16..][..16]
            .to_vec()
    };
    let (both, turned) = ([a.clone(), b.clone()], [b.clone(), a, b]);
    let first = nonce(1, &both, "", "data");
    assert_eq!(nonce(1, &turned, "", "data"), first);
    for other in [
        nonce(2, &both, "", "data"),
        nonce(1, &both[..1], "", "data"),
        nonce(1, &both, "x", "data"),
        nonce(1, &both, "", "date"),
    ] {
        assert_ne!(other, first);
    }
}

#[test]
fn a_plaintext_that_is_not_the_one_that_gave_the_key_is_not_encrypted() {
    let (header, key) = header::write(&[key_pair(false).1], [1; 32]);
    let (len, mut file) = (header.len(), Vec::new());
    let mut reader =
        EncryptingReader::new(header, key, "after".into(), vec![blake3::hash(b"before")]);
    assert!(reader.read_to_end(&mut file).is_err());
    assert_eq!(file.len(), len);
}

#[test]
fn a_wrong_key_and_any_damage_are_told_apart() {
    let (text, recipient) = key_pair(false);
    let (own, encryption) =
        (Identities::parse(&text).unwrap(), Encryption::new([1; 32], &[recipient]).unwrap());
    let file = encryption.encrypt_bytes(vec![7; CHUNK_LEN as usize + 9], "");
    let stranger = Identities::parse(&key_pair(false).0).unwrap();
    assert_eq!(kind(stranger.decrypt(&file.clone().into())), ObjectErrorKind::WrongKey);
    assert_eq!(kind(own.decrypt(&"plain".into())), ObjectErrorKind::WrongKey);
    let start = encryption.header_len as usize;
    let after_first = start + SEALED_CHUNK_LEN as usize;
    for end in [30, start - 1, start, start + 16, after_first, after_first + 16, file.len() - 1] {
        assert_eq!(
            kind(own.decrypt(&file[..end].to_vec().into())),
            ObjectErrorKind::Malformed,
            "{end}"
        );
    }
    for at in [start - 25, start - 1, start, file.len() - 1] {
        let mut damaged = file.clone();
        damaged[at] ^= 1;
        assert_eq!(kind(own.decrypt(&damaged.into())), ObjectErrorKind::Malformed, "{at}");
    }
}

#[test]
fn unusable_recipients_are_refused_without_being_shown() {
    let ((text, classic), hybrid) = (key_pair(false), key_pair(true).1);
    let secret = text.lines().last().unwrap();
    let error = secret.parse::<Recipient>().unwrap_err().to_string();
    assert!(error.contains("secret key") && !error.contains(secret));
    // This is the point of order one, with a good checksum.
    let zero = "age1qqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqq5cu47z";
    assert!(bech32_is_valid(zero));
    for text in [zero, &classic.to_string()[1..], "ssh-ed25519 AAAA", ""] {
        assert_eq!(kind(text.parse::<Recipient>()), ObjectErrorKind::Unsuitable);
    }
    assert_eq!(kind(Encryption::new([1; 32], &[classic, hybrid])), ObjectErrorKind::Unsuitable);
    assert_eq!(kind(Encryption::new([1; 32], &[])), ObjectErrorKind::Unsuitable);
    let most = Vec::from_iter((0..MAX_RECIPIENTS).map(|_| key_pair(true).1));
    assert!(Encryption::new([1; 32], &most).unwrap().header_len + 16 <= MAX_HEADER_LEN);
}

fn bech32_is_valid(text: &str) -> bool {
    age_core::primitives::bech32_decode(text, drop, |_| Ok(()), |_, _| Ok(())).is_ok()
}
