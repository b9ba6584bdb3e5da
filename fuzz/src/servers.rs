//! What a chain's servers answer: HTTP and JSON-RPC, and the results of the contracts' views.

use std::{cell::RefCell, future::ready, time::Duration};

use floe_chain::{Account, Chain, ChainError, Endpoint, NetworkFile};
use floe_codec::BlobId;
use floe_proto::{Address, U256};
use futures::future::BoxFuture;
use serde_json::{Value, json};

use tokio::time::timeout;

use crate::{block_on, names::WALLET};

/// The answer of each view on a network with blobs, insured files and a proposal. A line has the hex digits of the view's
/// selector, and then those of the answer.
const VIEWS: &str = include_str!("views.txt");
/// The topic of the event `Certified`.
const CERTIFIED: &str = "0xea94323fc3d5a43cbbd9444346f04b8ea895ade13735d0a3897f1cb2dbe6e9fc";
/// A server that is asked more often than this stops answering, since a list may have any number of full pages.
const MAX_CALLS: usize = 200;

/// How the server answers.
enum Server {
    /// Every request gets this status and this body.
    Raw(u16, Vec<u8>),
    /// The views answer as recorded, but for the one on this line.
    Views(usize, Vec<u8>),
    /// All answers are plausible, but those to this method have these fields.
    Method(&'static str, Value),
}

thread_local! {
    static SERVER: RefCell<(Server, usize)> = const { RefCell::new((Server::Raw(0, Vec::new()), 0)) };
}

fn views() -> impl Iterator<Item = (&'static str, &'static str)> {
    VIEWS.lines().filter_map(|line| line.split_once(' '))
}

/// A plausible result for each method whose result is no quantity.
fn results() -> [(&'static str, Value); 3] {
    let (hash, address) = (format!("0x{:064}", 1), Address::ZERO);
    let place = json!({ "blockNumber": "0x1", "blockHash": hash, "transactionHash": hash, "transactionIndex": "0x0" });
    let with_place = |mut fields: Value| {
        fields.as_object_mut().unwrap().extend(place.as_object().unwrap().clone());
        fields
    };
    let log = json!({ "address": address, "topics": [CERTIFIED, hash, hash], "data": "0x", "logIndex": "0x0" });
    let receipt = json!({
        "type": "0x2", "status": "0x1", "from": address, "to": address, "logs": [], "logsBloom": format!("0x{:0512}", 0),
        "gasUsed": "0x1", "cumulativeGasUsed": "0x1", "effectiveGasPrice": "0x1",
    });
    let header = json!({ "number": "0x1", "hash": hash, "timestamp": "0x2", "gasLimit": "0x1000000", "baseFeePerGas": "0x1" });
    [
        ("eth_getBlockByNumber", header),
        ("eth_getLogs", json!([with_place(log)])),
        ("eth_getTransactionReceipt", with_place(receipt)),
    ]
}

fn answer(request: &Value, server: &Server) -> Value {
    if let Value::Array(batch) = request {
        return batch.iter().map(|request| answer(request, server)).collect();
    }
    let call = request["params"][0]["input"].as_str().and_then(|input| input.get(2..10));
    let view = views().enumerate().find(|(_, (selector, _))| Some(*selector) == call);
    let mut fields = match (server, view) {
        (Server::Method(method, fields), _) if request["method"] == *method => fields.clone(),
        (Server::Views(changed, bytes), Some((line, _))) if line == *changed => {
            json!({ "result": format!("0x{}", hex::encode(bytes)) })
        }
        (_, Some((_, (_, recorded)))) => json!({ "result": format!("0x{recorded}") }),
        _ => {
            let known = results().into_iter().find(|(method, _)| request["method"] == *method);
            json!({ "result": known.map_or(json!("0x01"), |(_, result)| result) })
        }
    };
    (fields["jsonrpc"], fields["id"]) = ("2.0".into(), request["id"].clone());
    fields
}

fn post(_: &Endpoint, request: String) -> BoxFuture<'static, Option<reqwest::Response>> {
    let response = SERVER.with_borrow_mut(|(server, calls)| {
        *calls += 1;
        let (status, body) = match server {
            Server::Raw(status, body) => (*status, body.clone()),
            _ => (200, answer(&serde_json::from_str(&request).ok()?, server).to_string().into()),
        };
        http::Response::builder().status(status).body(body).ok().filter(|_| *calls <= MAX_CALLS)
    });
    Box::pin(ready(response.map(Into::into)))
}

/// With more than one URL for the server, the chain also compares heights.
fn chain_on(server: Server, urls: usize) -> Chain {
    floe_chain::simulate_servers(post);
    SERVER.set((server, 0));
    let url = |number: usize| format!("http://server{number}.invalid/secret-key").parse().unwrap();
    Chain::new(&NetworkFile::new((0..urls).map(url).collect(), Address::ZERO)).unwrap()
}

fn assert_is_printable(error: &ChainError) {
    let message = error.to_string();
    assert!(
        !message.contains(char::is_control) && !message.contains("invalid/secret-key"),
        "{message}"
    );
}

pub(crate) fn rpc_seeds() -> Vec<Vec<u8>> {
    let header = |id: u8| json!({ "id": id, "result": { "number": "0x1", "hash": format!("0x{:064}", 1), "timestamp": "0x2" } });
    let bodies = [header(0), json!([header(1), header(0)])];
    bodies.map(|body| [&200_u16.to_be_bytes()[..], body.to_string().as_bytes()].concat()).into()
}

/// The input is a status of two bytes and a body. They answer a single call, and a batch.
pub(crate) fn rpc(input: &[u8]) -> bool {
    let Some((status, body)) = input.split_first_chunk() else { return false };
    let chain = chain_on(Server::Raw(u16::from_be_bytes(*status), body.into()), 1);
    let outcomes = block_on(async {
        let (single, (one, other)) =
            (chain.block_hash(1).await, tokio::join!(chain.block_hash(2), chain.block_hash(3)));
        [single, one, other]
    });
    outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(assert_is_printable);
    outcomes.iter().any(|outcome| matches!(outcome, Ok(Some(_))))
}

/// The methods whose answers [`methods`] changes.
const METHODS: [&str; 8] = [
    "eth_getBlockByNumber",
    "eth_getLogs",
    "eth_getTransactionReceipt",
    "eth_call",
    "eth_blockNumber",
    "eth_estimateGas",
    "eth_getTransactionCount",
    "eth_maxPriorityFeePerGas",
];

pub(crate) fn method_seeds() -> Vec<Vec<u8>> {
    // This is `Error("no")`.
    let data = format!("0x08c379a0{:064x}{:064x}{:0<64}", 32, 2, "6e6f");
    let revert = json!({ "error": { "code": 3, "message": "execution reverted", "data": data } });
    let known = results().map(|(_, result)| json!({ "result": result }));
    let all =
        known.into_iter().chain([revert]).chain(std::iter::repeat(json!({ "result": "0x1" })));
    (0..METHODS.len() as u8)
        .zip(all)
        .map(|(number, fields)| crate::tagged(number, fields.to_string().as_bytes()))
        .collect()
}

/// The input is the number of a method, and the JSON of its answer: a header, logs, a receipt, a revert or a quantity.
pub(crate) fn methods(input: &[u8]) -> bool {
    let Some((number, text)) = input.split_first() else { return false };
    let Ok(fields @ Value::Object(_)) = serde_json::from_slice(text) else { return false };
    let chain = chain_on(Server::Method(METHODS[usize::from(*number) % METHODS.len()], fields), 2);
    let (account, blob) = (Account::new(chain.clone(), WALLET.clone()), BlobId([0; 32]));
    let calls = async {
        let outcomes = [
            chain.certified_registrations(blob).await.map(drop),
            chain.blobs_to_keep(&[blob]).await.map(drop),
            chain.finalized().journal(0).await.map(drop),
            account.transfer(Address::ZERO, U256::ZERO).await.map(drop),
        ];
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(assert_is_printable);
    };
    // A sender waits for as long as its transaction is missing.
    block_on(async { timeout(Duration::from_secs(600), Box::pin(calls)).await.is_ok() })
}

pub(crate) fn view_seeds() -> Vec<Vec<u8>> {
    (0..)
        .zip(views())
        .map(|(line, (_, answer))| crate::tagged(line, &hex::decode(answer).unwrap()))
        .collect()
}

/// The input is the number of a view, and what that answers.
pub(crate) fn contracts(input: &[u8]) -> bool {
    let Some((line, bytes)) = input.split_first() else { return false };
    block_on(read_everything(&chain_on(Server::Views(usize::from(*line), bytes.into()), 1)))
        .inspect_err(assert_is_printable)
        .is_ok()
}

/// Makes each kind of read, and works out what a node would from the answers.
async fn read_everything(chain: &Chain) -> Result<(), ChainError> {
    let clock = chain.clock().await?;
    for now in [0, clock.time, u64::MAX] {
        let _ = (
            clock.next_round(now),
            clock.rounds.map(|rounds| (rounds.schedule.dealing_deadline(), rounds.is_held(now))),
        );
    }
    chain.committees().await?;
    chain.journal(0).await?;
    chain.latest_registration(Address::ZERO, BlobId([0; 32])).await?;
    chain.pool(floe_chain::NodeId(1), Address::ZERO).await?;
    chain.proposal(1).await?;
    chain.names_of(Address::ZERO).await?;
    chain.name(&format!("{}/photos", Address::ZERO).parse().unwrap()).await?;
    // The second reading goes on from the first.
    chain.allocation_table().await?;
    let table = chain.allocation_table().await?;
    for file in table.files() {
        let _ = (table.is_lost(file), table.is_abandoned(file));
        for (replica, holding) in file.holdings() {
            let _ = (
                table.transfer(replica),
                table.sectors.claim(file, replica),
                holding.sector.map(|sector| table.owed_units(sector)),
            );
        }
    }
    Ok(())
}
