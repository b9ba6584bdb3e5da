//! Uploads to a committee that exists only as keys, on a clock that the test moves.

use floe_proto::{
    Address, Domain, Epoch, Identity, Member, SecretKey, U256,
    wire::{Reason, Refusal},
};

use super::*;

const BLOB: BlobId = BlobId([7; 32]);
const REGISTRATION: RegistrationId = RegistrationId(3);
const EPOCH: Epoch = Epoch(1);
const DOMAIN: Domain = Domain { chain_id: 1, contract: Address::ZERO };
/// Seat 0 has three of the seven shards. A quorum takes five, so it needs seat 0 and two others.
const OWNERS: [u8; 7] = [0, 0, 0, 1, 2, 3, 4];

fn key(seat: u8) -> SecretKey {
    SecretKey::from_seed(&[seat; 32])
}

fn not_registered() -> PeerError {
    PeerError::Refused(Refusal::new(Reason::NotRegistered, "unknown"))
}

struct Fixture {
    upload: Upload,
    now: Instant,
    result: Option<Result<Certificate, Error>>,
}

impl Fixture {
    /// An upload whose first offers have gone out.
    fn new() -> Self {
        let member = |seat: u8| Member {
            peer: Identity::from_seed(&[seat; 32]).public(),
            key: key(seat).public(),
            stake: U256::from(1),
        };
        let members = (0..5).map(member).collect();
        let committee = Committee::new(DOMAIN, EPOCH, members, OWNERS.to_vec().into()).unwrap();
        let now = Instant::now();
        let upload = Upload::new(now, committee.into(), BLOB, REGISTRATION);
        let mut fixture = Self { upload, now, result: None };
        assert_eq!(fixture.actions(), "offer 0, offer 1, offer 2, offer 3, offer 4");
        fixture
    }

    fn actions(&mut self) -> String {
        let mut actions: Vec<String> = Vec::new();
        while let Some(action) = self.upload.poll_action() {
            actions.push(match action {
                Action::Offer(seat) => format!("offer {}", seat.0),
                Action::Cancel(seat) => format!("cancel {}", seat.0),
                Action::CheckRegistration => "check".into(),
                Action::ReportLag => "lag".into(),
                Action::Finish(result) => {
                    let name = if result.is_ok() { "certified" } else { "failed" };
                    assert!(self.result.replace(*result).is_none(), "a second result");
                    name.into()
                }
            });
        }
        actions.join(", ")
    }

    fn respond(&mut self, seat: u8, response: Result<Signature, PeerError>) -> String {
        self.upload.handle_response(self.now, Seat(seat), response);
        self.actions()
    }

    fn sign_for(&mut self, seat: u8, registration: RegistrationId) -> String {
        let statement = Statement::Stored { epoch: EPOCH, registration, blob: BLOB };
        self.respond(seat, Ok(key(seat).sign(DOMAIN, &statement)))
    }

    fn sign(&mut self, seats: &[u8]) -> String {
        seats.iter().map(|seat| self.sign_for(*seat, REGISTRATION)).collect()
    }

    /// Moves the clock from timeout to timeout until something happens. Returns the milliseconds and the actions.
    fn wait(&mut self, transfer: impl Fn(Seat) -> Transfer) -> (u128, String) {
        let start = self.now;
        loop {
            self.now = self.upload.poll_timeout().expect("nothing is due");
            self.upload.handle_timeout(self.now, &transfer);
            match self.actions() {
                actions if actions.is_empty() => {}
                actions => return ((self.now - start).as_millis(), actions),
            }
        }
    }

    fn wait_idle(&mut self) -> (u128, String) {
        self.wait(|_| Transfer::default())
    }

    fn answer_check(&mut self, is_live: bool, lagging_since: Option<Instant>) -> String {
        self.upload.handle_registration(self.now, is_live, lagging_since);
        self.actions()
    }

    /// The available shards and the nodes' errors in the upload's failure.
    fn failure(&self) -> (usize, Vec<PeerError>) {
        assert!(self.upload.is_finished() && self.upload.poll_timeout().is_none());
        match &self.result {
            Some(Err(Error::Unavailable { needed: 5, available, nodes })) => {
                (*available, nodes.iter().map(|node| node.error.clone()).collect())
            }
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn signatures_count_by_shards_and_make_a_certificate_of_their_signers() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.sign(&[1, 2, 3, 4]), "");
    assert_eq!(fixture.sign(&[0]), "certified");
    assert!(fixture.upload.is_finished());

    let mut fixture = Fixture::new();
    assert_eq!(fixture.sign(&[0, 4, 2]), "certified");
    let certificate = fixture.result.clone().unwrap().unwrap();
    let signers = Vec::from_iter(certificate.seats(&fixture.upload.committee));
    assert_eq!(signers, [Seat(0), Seat(2), Seat(4)]);
    let statement = Statement::Stored { epoch: EPOCH, registration: REGISTRATION, blob: BLOB };
    let keys = [0, 2, 4].map(|seat| key(seat).public());
    assert!(certificate.signature.verify(DOMAIN, &statement, &keys));
}

#[test]
fn a_signature_of_something_else_is_a_failure() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.sign(&[1, 2, 3, 4]), "");
    assert_eq!(fixture.sign_for(0, RegistrationId(4)), "failed");
    assert_eq!(fixture.failure(), (4, vec![Malformed("signature").into()]));
}

#[test]
fn a_transient_failure_is_retried_after_growing_pauses_until_they_run_out() {
    let mut fixture = Fixture::new();
    fixture.sign(&[1, 2, 3, 4]);
    for pause in RETRY_PAUSES {
        assert_eq!(fixture.respond(0, Err(PeerError::Closed)), "");
        assert_eq!(fixture.wait_idle(), (pause.as_millis(), "offer 0".into()));
    }
    assert_eq!(fixture.respond(0, Err(PeerError::Closed)), "failed");
    assert_eq!(fixture.failure(), (4, vec![PeerError::Closed]));
}

#[test]
fn a_lost_quorum_waits_briefly_to_name_further_failures_and_cancels_the_rest() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.respond(0, Err(PeerError::Unreachable)), "");
    fixture.now += Duration::from_millis(200);
    assert_eq!(fixture.respond(1, Err(PeerError::NoAddress)), "");
    fixture.sign(&[2]);
    assert_eq!(fixture.wait_idle(), (300, "cancel 3, cancel 4, failed".into()));
    assert_eq!(fixture.sign(&[3]), "");
    assert_eq!(fixture.failure(), (3, vec![PeerError::Unreachable, PeerError::NoAddress]));
}

#[test]
fn members_past_the_quorum_get_time_by_how_far_they_have_come() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.sign(&[0, 1, 2]), "certified");
    let transfer = |seat: Seat| Transfer {
        is_connected: seat == Seat(4),
        has_answered: seat == Seat(4),
        ..Transfer::default()
    };
    assert_eq!(fixture.wait(transfer), (250, "cancel 3".into()));
    assert!(!fixture.upload.is_finished());
    assert_eq!(fixture.wait(transfer), (2750, "cancel 4".into()));
    assert!(fixture.upload.is_finished() && fixture.upload.has_failures());

    let mut fixture = Fixture::new();
    fixture.sign(&[0, 1, 2, 3, 4]);
    assert!(fixture.upload.is_finished() && !fixture.upload.has_failures());
}

#[test]
fn nodes_that_are_behind_the_chain_are_asked_again_and_earlier_signatures_are_kept() {
    let mut fixture = Fixture::new();
    fixture.sign(&[1, 2, 3, 4]);
    assert_eq!(fixture.respond(0, Err(not_registered())), "check");
    assert_eq!(fixture.answer_check(true, None), "lag");
    assert_eq!(fixture.wait_idle(), (1000, "offer 0".into()));
    assert_eq!(fixture.sign(&[0]), "certified");
}

#[test]
fn the_wait_for_such_nodes_ends_with_the_registration_or_after_five_minutes() {
    for (is_live, waited) in [(false, Duration::ZERO), (true, MAX_CATCH_UP)] {
        let mut fixture = Fixture::new();
        fixture.sign(&[1, 2, 3, 4]);
        let since = fixture.now;
        fixture.now += waited;
        assert_eq!(fixture.respond(0, Err(not_registered())), "check");
        assert_eq!(fixture.answer_check(is_live, Some(since)), "failed");
        assert_eq!(fixture.failure(), (4, vec![not_registered()]));
    }
}

#[test]
fn nodes_that_are_behind_are_not_waited_for_if_the_quorum_is_lost_without_them() {
    let mut fixture = Fixture::new();
    fixture.sign(&[2, 3, 4]);
    fixture.respond(1, Err(not_registered()));
    assert_eq!(fixture.respond(0, Err(PeerError::Unreachable)), "failed");
}
