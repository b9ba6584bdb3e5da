//! Registrations and certificates in the contracts.

use alloy::{sol, sol_types::SolCall};
use blst::min_pk;
use floe_chain::BlobState;
use floe_codec::{BlobId, Layout, ShardCount};
use floe_proto::{
    Address, Certificate, Domain, Epoch, Invalidity, PublicKey, Seat, SecretKey, Statement, U256,
};

use crate::world::{BLOB, ETH, LENGTH, World, assert_refused};

sol! {
    function storedSize(uint64 length) returns (uint64);
}

#[tokio::test]
async fn a_key_registers_only_with_its_own_proof() {
    let world = World::new(10, &[1]).await;
    let (thief, own) = (&world.stranger, SecretKey::from_seed(&[99; 32]));
    // With the victim's key subtracted, `own` alone could sign for the sum of the two.
    let mut negated = world.keys[0].public().to_bytes();
    negated[0] ^= 0x20;
    let parts = [own.public().to_bytes(), negated]
        .map(|bytes| min_pk::PublicKey::from_bytes(&bytes).unwrap());
    let sum =
        min_pk::AggregatePublicKey::aggregate(&parts.each_ref(), true).unwrap().to_public_key();
    let rogue = PublicKey::from_bytes(&sum.compress()).unwrap();
    let statement = Statement::Addresses { sequence: 0, addresses: &[] };
    assert!(own.sign(world.domain, &statement).verify(
        world.domain,
        &statement,
        &[rogue, world.keys[0].public()]
    ));

    let (me, victim) = (thief.address(), &world.keys[0]);
    assert_refused(world.register_node(thief, rogue, &own, me, ETH).await, "proof of possession");
    assert_refused(
        world.register_node(thief, own.public(), &own, world.founder.address(), ETH).await,
        "proof of possession",
    );
    assert_refused(
        world.register_node(thief, victim.public(), victim, me, ETH).await,
        "has this key",
    );
    assert_refused(world.register_node(thief, own.public(), &own, me, ETH - 1).await, "at least");
    world.register_node(thief, own.public(), &own, me, ETH).await.unwrap();
}

#[tokio::test]
async fn only_a_full_fresh_and_true_certificate_counts() {
    let world = World::started().await;
    let (first, second) = (
        world.register(&world.founder, 5, false).await,
        world.register(&world.stranger, 5, false).await,
    );
    let (full, short) =
        (world.certificate(first, &[0, 2, 3]).await, world.certificate(first, &[0, 1]).await);
    let elsewhere = [
        Domain { chain_id: 1, ..world.domain },
        Domain { contract: Address::ZERO, ..world.domain },
    ];
    let committee = world.committee().await;
    for (forged, cause) in [
        (short.clone(), "6 shards signed, of 7"),
        (Certificate { signers: vec![0b1111].into(), ..short }, "signature is wrong"),
        (Certificate { signers: vec![0b1_1101].into(), ..full.clone() }, "signers"),
        (Certificate { signers: vec![0b1101, 0].into(), ..full.clone() }, "signers"),
        (Certificate { registration: second, ..full.clone() }, "signature is wrong"),
        (world.certificate_for(elsewhere[0], first, &[0, 2, 3]).await, "signature is wrong"),
        (world.certificate_for(elsewhere[1], first, &[0, 2, 3]).await, "signature is wrong"),
    ] {
        assert_refused(world.stranger.certify(&forged).await, cause);
        assert!(forged.verify(&committee).is_err());
    }
    assert_eq!(world.status().await.0, BlobState::Registered);
    full.verify(&committee).unwrap();
    world.stranger.certify(&full).await.unwrap();
    assert_eq!(world.status().await.0, BlobState::Certified);

    let saved = world.certificate(second, &[0, 1, 2, 3]).await;
    world.next_epoch().await;
    assert_refused(world.stranger.certify(&saved).await, "not from epoch 2");
    assert_refused(
        world.stranger.certify(&Certificate { epoch: Epoch(2), ..saved }).await,
        "signature is wrong",
    );
}

#[tokio::test]
async fn a_blob_lives_until_its_last_registration_ends() {
    let world = World::started().await;
    let (founder, stranger) = (&world.founder, &world.stranger);
    assert_eq!(world.status().await, (BlobState::Unknown, None));
    assert_refused(
        founder.register(&[(BLOB, LENGTH)], 2, false, world.cost(1).await).await,
        "exactly",
    );
    assert_refused(founder.register(&[(BLOB, LENGTH)], 0, false, U256::ZERO).await, "1 to 365");
    let (long, short) =
        (world.register(founder, 9, false).await, world.register(stranger, 2, true).await);
    assert_refused(
        founder.register(&[(BLOB, LENGTH)], 1, false, world.cost(1).await).await,
        "already",
    );
    assert_refused(
        founder.extend(long, Epoch(11), false, world.cost(1).await).await,
        "not certified",
    );
    for number in [long, short] {
        founder.certify(&world.certificate(number, &[0, 1, 2]).await).await.unwrap();
    }
    assert_refused(stranger.delete(long).await, "another wallet");
    assert_refused(
        stranger.extend(long, Epoch(11), true, world.cost(1).await).await,
        "another wallet",
    );
    assert_refused(stranger.delete(short).await, "permanent");
    stranger.extend(long, Epoch(11), false, world.cost(1).await).await.unwrap();
    assert_refused(
        founder.extend(long, Epoch(11), false, world.cost(1).await).await,
        "that long already",
    );
    assert_eq!(world.status().await, (BlobState::Certified, Some(11)));
    founder.delete(long).await.unwrap();
    assert_refused(founder.delete(long).await, "has ended");
    assert_eq!(world.status().await, (BlobState::Certified, Some(3)));
    world.next_epoch().await;
    world.next_epoch().await;
    assert_eq!(world.status().await, (BlobState::Expired, Some(3)));
    // Each wallet's fees for two epochs have gone to the nodes.
    assert_eq!(founder.chain().balance(world.domain.contract).await.unwrap(), world.cost(8).await);
}

#[tokio::test]
async fn a_term_that_is_bought_as_its_epoch_ends_begins_with_its_certificate() {
    let world = World::started().await;
    let early = world.register_batch(0..1, 1).await[0];
    world.move_to(world.clock().await.epoch_end - 60).await;
    let (caught, late) = (
        world.register(&world.founder, 1, false).await,
        world.register(&world.stranger, 1, false).await,
    );
    world.next_epoch().await;
    world.founder.certify(&world.certificate(caught, &[0, 1, 2]).await).await.unwrap();
    assert_eq!(world.status().await, (BlobState::Certified, Some(3)));
    assert_refused(
        world.founder.certify(&world.certificate_of(early.blob, early.registration).await).await,
        "has ended",
    );
    world.next_epoch().await;
    assert_refused(
        world.founder.certify(&world.certificate(late, &[0, 1, 2]).await).await,
        "has ended",
    );
}

#[tokio::test]
async fn the_contract_bills_what_the_codec_stores() {
    for count in [4, 5, 6, 64, 65, 1000, 4096] {
        let world = World::new(count, &[]).await;
        let shards = ShardCount::new(count).unwrap();
        let max = shards.max_blob_len();
        for length in [0, 1, 77_777, max / 3, max, max + 1] {
            let call = serde_json::json!({ "to": world.domain.contract, "input": alloy::hex::encode_prefixed(storedSizeCall { length }.abi_encode()) });
            let request =
                serde_json::json!({ "id": 1, "method": "eth_call", "params": [call, "latest"] });
            let answer = crate::harness::post(world.endpoint.as_str(), &request).await;
            let billed =
                answer["result"].as_str().map(|word| word.parse::<U256>().unwrap().to::<u64>());
            assert_eq!(
                billed,
                Layout::new(shards, length).ok().map(Layout::stored_size),
                "{length} at {count}"
            );
        }
    }
    assert!(Layout::new(ShardCount::new(1000).unwrap(), 0).unwrap().stored_size() <= 3_500_000);
}

#[tokio::test]
async fn more_than_f_shards_mark_a_blob_invalid_for_good() {
    let world = World::started().await;
    let (founder, stranger, chain) = (&world.founder, &world.stranger, world.founder.chain());
    let (own, pending) =
        (world.register(founder, 5, true).await, world.register(stranger, 5, false).await);
    let available = world.certificate(own, &[0, 1, 2]).await;
    founder.certify(&available).await.unwrap();
    let attest = async |blob: BlobId, seats: &[u8]| {
        let committee = world.committee().await;
        let statement = Statement::Invalid { epoch: committee.epoch(), blob };
        let sign = |seat: &u8| {
            (Seat(*seat), world.keys[usize::from(*seat)].sign(world.domain, &statement))
        };
        Invalidity::aggregate(&committee, BLOB, &seats.iter().map(sign).collect()).unwrap()
    };
    let stale = attest(BLOB, &[2, 3]).await;
    world.next_epoch().await;
    let (short, full) = (attest(BLOB, &[0]).await, attest(BLOB, &[2, 3]).await);
    for (forged, cause) in [
        (short, "3 shards signed, of 4"),
        (attest(BlobId([8; 32]), &[2, 3]).await, "signature is wrong"),
        (Invalidity { epoch: full.epoch, ..stale.clone() }, "signature is wrong"),
        (stale, "not from epoch 2"),
    ] {
        assert!(forged.verify(&world.committee().await).is_err());
        assert_refused(stranger.invalidate(&forged).await, cause);
    }
    assert_eq!(world.status().await, (BlobState::Certified, Some(6)));

    assert_eq!(full.verify(&world.committee().await), Ok(()));
    stranger.invalidate(&full).await.unwrap();
    let seen = chain.registration(own).await.unwrap();
    assert_eq!(seen.registration.unwrap().state, BlobState::Invalid);
    let journal = chain.journal(0).await.unwrap();
    assert_eq!(
        Vec::from_iter(journal.iter().map(|(id, status)| (*id, status.evidence_block))),
        [(BLOB, Some(seen.block)); 2]
    );
    assert_eq!(chain.journal(2).await.unwrap(), []);
    for refused in [
        stranger.invalidate(&full).await,
        stranger.certify(&world.certificate(pending, &[0, 1, 2]).await).await,
        founder.extend(own, Epoch(7), false, world.cost(1).await).await,
        founder.register(&[(BLOB, LENGTH)], 1, false, world.cost(1).await).await,
    ] {
        assert_refused(refused, "invalid");
    }
}
