//! The frames and the chunked bodies on a stream.

use std::{io::Cursor, sync::Arc};

use floe_p2p::Channel;
use floe_proto::wire;
use prost::Message as _;
use tokio::io::{join, sink};

use crate::block_on;

/// The body is asked for in two parts, so that a chunk lies across them.
const PARTS: [usize; 2] = [5, 20_000];

fn framed(chunks: &[usize]) -> Vec<u8> {
    let done = wire::Response { kind: Some(wire::response::Kind::Done(wire::Empty {})) };
    let chunk =
        |len: &usize| wire::Chunk { data: vec![7; *len].into() }.encode_length_delimited_to_vec();
    done.encode_length_delimited_to_vec().into_iter().chain(chunks.iter().flat_map(chunk)).collect()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![framed(&[5, 20_000]), framed(&[20_005]), framed(&[9000, 11_005])]
}

/// The input is all that a peer sends in answer to a request. The channel must find the bytes in it that prost does.
pub(crate) fn run(input: &[u8]) -> bool {
    let mut channel =
        Channel::on(Box::new(join(Cursor::new(input.to_vec()), sink())), Arc::default());
    let body = block_on(async {
        channel.receive_response().await.ok()?;
        Some(
            [
                channel.receive_body(PARTS[0]).await.ok()?,
                channel.receive_body(PARTS[1]).await.ok()?,
            ]
            .concat(),
        )
    });
    let Some(body) = body else { return false };
    let (mut rest, mut expected) = (input, Vec::new());
    wire::Response::decode_length_delimited(&mut rest).unwrap();
    while expected.len() < body.len() {
        expected.extend(wire::Chunk::decode_length_delimited(&mut rest).unwrap().data);
    }
    assert_eq!((body.len(), &body[..]), (PARTS[0] + PARTS[1], &expected[..body.len()]));
    true
}
