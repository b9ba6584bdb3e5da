//! The contracts' bytecode on the embedded chain, with keys that the test holds.

use std::{collections::BTreeMap, ops::Range, path::Path, time::Duration};

use alloy::{
    network::TransactionBuilder as _,
    primitives::keccak256,
    providers::{Provider as _, ProviderBuilder},
    rpc::types::{TransactionReceipt, TransactionRequest},
    signers::local::PrivateKeySigner,
    sol_types::SolCall,
};
use floe_chain::{
    Account, BlobState, Chain, ChainError, Contract, Endpoint, EpochState, Genesis, NodeId,
    NodeTerms, Pool, Registration, Rules, Wallet,
};
use floe_codec::{BlobId, Layout, ShardCount};
use floe_proto::{
    Address, BatchCertificate, BatchEntry, Certificate, Committee, Domain, PeerKey, PublicKey,
    RegistrationId, Seat, SecretKey, Signature, Statement, U256, files,
};
use floe_testnet::DevChain as _;
use floe_testnet::EmbeddedChain;
use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::harness::{post, text};

pub(crate) const ETH: u128 = 10_u128.pow(18);
pub(crate) const BLOB: BlobId = BlobId([7; 32]);
pub(crate) const LENGTH: u64 = 1_000;

pub(crate) struct World {
    folder: TempDir,
    pub(crate) endpoint: Endpoint,
    pub(crate) founder: Account,
    pub(crate) stranger: Account,
    pub(crate) domain: Domain,
    staking: Address,
    pub(crate) keys: Vec<SecretKey>,
}

pub(crate) fn eth(amount: u128) -> U256 {
    U256::from(amount * ETH)
}

#[track_caller]
pub(crate) fn assert_refused(result: Result<impl std::fmt::Debug, ChainError>, cause: &str) {
    assert!(
        matches!(&result, Err(ChainError::Reverted(reason)) if reason.contains(cause)),
        "{result:?}"
    );
}

impl World {
    /// Deployed, with one registered node for each stake in eth, and not yet started.
    pub(crate) async fn new(shards: u64, stakes: &[u128]) -> Self {
        Self::on(Rules::NEWEST_VERSION, shards, stakes).await
    }

    /// The same, with this version of the contracts.
    pub(crate) async fn on(version: u32, shards: u64, stakes: &[u128]) -> Self {
        let mut genesis = Genesis::new(ShardCount::new(shards).unwrap(), Duration::from_secs(3600));
        genesis.version = version;
        Self::of(genesis, Some(0), stakes).await
    }

    /// The contracts' draws follow from `seed`, or else from the true block hashes.
    pub(crate) async fn of(genesis: Genesis, seed: Option<u64>, stakes: &[u128]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [wallet, other] =
            ["founder", "stranger"].map(|name| Wallet::create(&folder.path().join(name)).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint: Endpoint =
            format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(
            EmbeddedChain::open(&folder.path().join("chain"), wallet.address())
                .unwrap()
                .seeded(seed)
                .serve(listener),
        );
        let network = genesis.deploy(vec![endpoint.clone()], &wallet).await.unwrap();
        let founder = Account::new(Chain::new(&network).unwrap(), wallet);
        founder.transfer(other.address(), U256::from(500 * ETH)).await.unwrap();
        let parameters = founder.chain().parameters().await.unwrap();
        let (domain, staking) = (parameters.domain, Contract::Staking.proxy(parameters));
        let stranger = Account::new(founder.chain().clone(), other);
        let mut world =
            Self { folder, endpoint, stranger, founder, domain, staking, keys: Vec::new() };
        for stake in stakes {
            world.add_node(stake * ETH, NodeTerms::default()).await;
        }
        world
    }

    /// Registers a node that the founder operates.
    pub(crate) async fn add_node(&mut self, stake: u128, terms: NodeTerms) {
        self.add_node_of(&self.founder.clone(), stake, terms).await;
    }

    pub(crate) async fn add_node_of(&mut self, operator: &Account, stake: u128, terms: NodeTerms) {
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.keys.len().to_le_bytes());
        let key = SecretKey::from_seed(&seed);
        let claim = self.claim(key.public(), &key, operator.address());
        operator.register_node(claim, U256::from(stake), terms).await.unwrap();
        self.keys.push(key);
    }

    /// A new wallet with 500 eth.
    pub(crate) async fn wallet(&self, name: &str) -> Account {
        let wallet = Wallet::create(&self.folder.path().join(name)).unwrap();
        self.founder.transfer(wallet.address(), eth(500)).await.unwrap();
        Account::new(self.founder.chain().clone(), wallet)
    }

    pub(crate) fn claim(
        &self,
        key: PublicKey,
        signer: &SecretKey,
        operator: Address,
    ) -> (PeerKey, PublicKey, Signature) {
        let peer = PeerKey([1; 32]);
        (peer, key, signer.sign(self.domain, &Statement::Possession { operator, peer, key }))
    }

    /// Ten shards on four nodes: three, three, two and two.
    pub(crate) async fn started() -> Self {
        Self::started_on(Rules::NEWEST_VERSION).await
    }

    pub(crate) async fn started_on(version: u32) -> Self {
        let world = Self::on(version, 10, &[3, 3, 2, 2]).await;
        world.founder.start().await.unwrap();
        world
    }

    pub(crate) async fn clock(&self) -> EpochState {
        self.founder.chain().clock().await.unwrap()
    }

    /// A node, with the founder's stake and earnings in it.
    pub(crate) async fn pool(&self, node: u32) -> Pool {
        self.founder.chain().pool(NodeId(node), self.founder.address()).await.unwrap().unwrap()
    }

    pub(crate) async fn balance(&self, address: Address) -> U256 {
        self.founder.chain().balance(address).await.unwrap()
    }

    pub(crate) async fn register_node(
        &self,
        sender: &Account,
        key: PublicKey,
        signer: &SecretKey,
        operator: Address,
        stake: u128,
    ) -> Result<(), ChainError> {
        sender
            .register_node(
                self.claim(key, signer, operator),
                U256::from(stake),
                NodeTerms::default(),
            )
            .await
    }

    pub(crate) async fn committee(&self) -> Committee {
        self.founder.chain().committee().await.unwrap()
    }

    /// The stored size of the blob.
    pub(crate) async fn size(&self) -> u64 {
        let parameters = self.founder.chain().parameters().await.unwrap();
        Layout::new(parameters.shards, LENGTH).unwrap().stored_size()
    }

    pub(crate) async fn cost(&self, epochs: u32) -> U256 {
        self.founder.chain().clock().await.unwrap().cost(self.size().await, epochs)
    }

    pub(crate) async fn register(
        &self,
        owner: &Account,
        epochs: u32,
        permanent: bool,
    ) -> RegistrationId {
        owner
            .register(&[(BLOB, LENGTH)], epochs, permanent, self.cost(epochs).await)
            .await
            .unwrap();
        owner
            .chain()
            .latest_registration(owner.address(), BLOB)
            .await
            .unwrap()
            .registration
            .unwrap()
            .id
    }

    pub(crate) async fn certificate_for(
        &self,
        domain: Domain,
        registration: RegistrationId,
        seats: &[u8],
    ) -> Certificate {
        self.signed(domain, BLOB, registration, seats).await
    }

    pub(crate) async fn signed(
        &self,
        domain: Domain,
        blob: BlobId,
        registration: RegistrationId,
        seats: &[u8],
    ) -> Certificate {
        let committee = self.committee().await;
        let statement = Statement::Stored { epoch: committee.epoch(), registration, blob };
        let sign =
            |seat: &u8| (Seat(*seat), self.key_of(&committee, *seat).sign(domain, &statement));
        Certificate::aggregate(
            &committee,
            blob,
            registration,
            &BTreeMap::from_iter(seats.iter().map(sign)),
        )
        .unwrap()
    }

    pub(crate) async fn certificate(
        &self,
        registration: RegistrationId,
        seats: &[u8],
    ) -> Certificate {
        self.certificate_for(self.domain, registration, seats).await
    }

    /// The first three nodes' certificate for any blob.
    pub(crate) async fn certificate_of(
        &self,
        blob: BlobId,
        registration: RegistrationId,
    ) -> Certificate {
        self.signed(self.domain, blob, registration, &[0, 1, 2]).await
    }

    /// Registers a blob for each of these numbers with the founder's coins, in one transaction.
    pub(crate) async fn register_batch(&self, numbers: Range<u16>, epochs: u32) -> Vec<BatchEntry> {
        let (founder, chain) = (&self.founder, self.founder.chain());
        let ids = Vec::from_iter(numbers.map(|number| BlobId(keccak256(number.to_be_bytes()).0)));
        let (blobs, cost) =
            (Vec::from_iter(ids.iter().map(|id| (*id, LENGTH))), self.cost(epochs).await);
        founder.register(&blobs, epochs, false, cost * U256::from(ids.len())).await.unwrap();
        let found = chain.latest_registrations(founder.address(), &ids).await.unwrap().into_iter();
        let entry = |own: Registration| BatchEntry {
            registration: own.id,
            blob: own.blob,
            length: own.length,
        };
        found.map(|seen| entry(seen.registration.unwrap())).collect()
    }

    pub(crate) async fn batch_certificate(
        &self,
        entries: &[BatchEntry],
        seats: &[u8],
    ) -> BatchCertificate {
        let committee = self.committee().await;
        let statement = Statement::StoredBatch { epoch: committee.epoch(), entries };
        let sign =
            |seat: &u8| (Seat(*seat), self.key_of(&committee, *seat).sign(self.domain, &statement));
        BatchCertificate::aggregate(&committee, entries, &seats.iter().map(sign).collect()).unwrap()
    }

    pub(crate) fn key_of(&self, committee: &Committee, seat: u8) -> &SecretKey {
        self.keys.iter().find(|key| key.public() == committee.member(Seat(seat)).key).unwrap()
    }

    pub(crate) async fn status(&self) -> (BlobState, Option<u32>) {
        let status = self.founder.chain().blob(BLOB).await.unwrap();
        (status.state, status.end_epoch.map(|end| end.0))
    }

    /// The shards of each node, in the order of `keys`.
    pub(crate) async fn shards(&self) -> Vec<usize> {
        let committee = self.committee().await;
        self.keys.iter().map(|key| committee.weight(committee.seat_of(key.public()))).collect()
    }

    pub(crate) async fn move_to(&self, time: u64) {
        let chain = self.founder.chain();
        chain.pass_time(0).await.unwrap();
        chain.pass_time(time.saturating_sub(chain.clock().await.unwrap().time)).await.unwrap();
    }

    pub(crate) async fn begin_epoch(&self) {
        let EpochState { epoch, due, .. } = self.clock().await;
        self.move_to(due).await;
        while self.clock().await.epoch == epoch {
            self.stranger.advance_epoch(epoch).await.unwrap();
        }
    }

    /// Signals for one member after the other, for as long as a handover waits.
    pub(crate) async fn hand_over(&self) {
        self.hand_over_without(&[]).await;
    }

    /// The same, but the nodes at these places in `keys` stay silent.
    pub(crate) async fn hand_over_without(&self, absent: &[usize]) {
        let committee = self.committee().await;
        let epoch = committee.epoch();
        for (node, key) in self.keys.iter().enumerate() {
            if let Some(seat) = committee.seat_of(key.public()).filter(|_| !absent.contains(&node))
                && self.clock().await.awaits(seat)
            {
                let word = key.sign(self.domain, &Statement::Ready { epoch });
                self.stranger.signal_ready(epoch, seat, word).await.unwrap();
            }
        }
    }

    pub(crate) async fn next_epoch(&self) {
        self.begin_epoch().await;
        self.hand_over().await;
    }

    /// The contract with the stake.
    pub(crate) fn staking(&self) -> Address {
        self.staking
    }

    /// What a view that gives one number returns.
    pub(crate) async fn view(&self, to: Address, call: impl SolCall) -> U256 {
        let call = json!({ "to": to, "input": alloy::hex::encode_prefixed(call.abi_encode()) });
        let request = json!({ "id": 1, "method": "eth_call", "params": [call, "latest"] });
        text(&post(self.endpoint.as_str(), &request).await["result"]).parse().unwrap()
    }

    pub(crate) async fn foreign(&self, key: &str, value: U256, call: impl SolCall) -> bool {
        self.foreign_to(self.domain.contract, key, value, call).await
    }

    pub(crate) async fn foreign_to(
        &self,
        to: Address,
        key: &str,
        value: U256,
        call: impl SolCall,
    ) -> bool {
        let request =
            TransactionRequest::default().to(to).value(value).with_input(call.abi_encode());
        send_foreign(&self.endpoint, &self.folder.path().join(key), request).await.status()
    }

    pub(crate) async fn deploy_foreign(&self, code: Vec<u8>) -> Address {
        deploy_with(&self.endpoint, &self.folder.path().join("stranger"), code).await
    }
}

pub(crate) async fn deploy_with(chain: &Endpoint, key: &Path, code: Vec<u8>) -> Address {
    let request = TransactionRequest::default().with_deploy_code(code);
    send_foreign(chain, key, request).await.contract_address.unwrap()
}

/// Sends as another program would: with alloy's own provider, in a legacy transaction.
async fn send_foreign(
    chain: &Endpoint,
    key: &Path,
    request: TransactionRequest,
) -> TransactionReceipt {
    let signer = PrivateKeySigner::from_slice(&files::read_key(key).unwrap()).unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let provider = ProviderBuilder::new()
        .wallet(signer)
        .connect_reqwest(client, chain.as_str().parse().unwrap());
    let sent = provider
        .send_transaction(request.gas_limit(1_000_000).with_gas_price(1_000_000_000))
        .await
        .unwrap();
    provider.get_transaction_receipt(*sent.tx_hash()).await.unwrap().unwrap()
}
