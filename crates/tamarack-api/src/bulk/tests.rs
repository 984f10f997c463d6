use std::collections::VecDeque;

use futures::TryStreamExt;

use http_body::{Body as _, Frame};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tonic::codec::{Codec, EncodeBody, Streaming};
use tonic_prost::ProstCodec;

use super::*;

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}

struct Frames(VecDeque<Bytes>);

impl http_body::Body for Frames {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Poll::Ready(self.0.pop_front().map(|data| Ok(Frame::data(data))))
    }
}

fn frames_of(mut body: Body) -> Vec<Bytes> {
    let frames = stream::poll_fn(|context| std::pin::Pin::new(&mut body).poll_frame(context));
    block_on(frames.map(|frame| frame.unwrap().into_data().unwrap()).collect())
}

fn encode<M: Message + Default + 'static>(messages: impl Stream<Item = M> + Send + 'static) -> Body {
    Body::new(EncodeBody::new_client(ProstCodec::<M, M>::default().encoder(), messages.map(Ok), None, None))
}

fn send<M: Carrier + Message + Default + 'static>(messages: Vec<M>) -> Vec<Bytes> {
    let outgoing = Outgoing::default();
    frames_of(splice::body(encode(outgoing.stream(stream::iter(messages))), outgoing))
}

fn receive<M: Message + Default + 'static>(frames: Vec<Bytes>, limit: usize) -> Result<Vec<M>, Status> {
    let incoming = Incoming::default();
    let body = divert::body(Body::new(Frames(frames.into())), incoming.clone(), limit);
    let messages = Streaming::new_request(ProstCodec::<M, M>::default().decoder(), body, None, None);
    block_on(messages.map(|message| incoming.restore(message?)).try_collect())
}

fn reply(lengths: &[usize]) -> Redeemed {
    let value = |&length: &usize| (0..length).map(|index| (index % 251) as u8).collect();
    Redeemed { checksums: lengths.iter().map(|&it| it as u64).collect(), payload: lengths.iter().map(value).collect() }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(60) })]

    #[test]
    fn the_wire_is_what_tonic_writes_and_is_read_back_however_it_is_cut(
        lengths in prop::collection::vec(prop::collection::vec(prop_oneof![0..200usize, 16_000..17_000usize], 0..4), 0..4),
        cut in prop_oneof![1..8usize, 8..40_000usize],
    ) {
        let messages: Vec<_> = lengths.iter().map(|lengths| reply(lengths)).collect();
        let wire = send(messages.clone()).concat();
        prop_assert!(wire == frames_of(encode(stream::iter(messages.clone()))).concat());
        let frames = wire.chunks(cut).map(Bytes::copy_from_slice).collect();
        prop_assert!(receive::<Redeemed>(frames, 1 << 20).unwrap() == messages);
    }
}

#[test]
fn a_large_chunk_arrives_without_a_copy_and_an_empty_one_is_still_a_chunk() {
    let chunk = Bytes::from(vec![7; 100_000]);
    let parts = [
        get_response::Part::Header(Default::default()),
        get_response::Part::Chunk(chunk.clone()),
        get_response::Part::Chunk(Bytes::new()),
    ];
    let sent = parts.map(|part| GetResponse { part: Some(part), tickets: Vec::new() }).to_vec();
    let received = receive::<GetResponse>(send(sent.clone()), 1 << 20).unwrap();
    assert!(received == sent);
    assert!(matches!(&received[1].part, Some(get_response::Part::Chunk(it)) if it.as_ptr() == chunk.as_ptr()));
}

#[test]
fn a_stream_is_not_read_ahead_of_the_transport() {
    let (outgoing, (taken, count)) = (Outgoing::default(), std::sync::mpsc::channel());
    let messages = stream::repeat(reply(&[LARGE_BYTES])).inspect(move |_| taken.send(()).unwrap());
    let mut body = splice::body(encode(outgoing.stream(messages)), outgoing);
    block_on(std::future::poll_fn(|context| std::pin::Pin::new(&mut body).poll_frame(context))).unwrap().unwrap();
    assert_eq!(count.try_iter().count(), 1);
}

#[test]
fn a_message_that_is_cut_short_too_long_or_compressed_is_refused() {
    let wire = Bytes::from(send(vec![reply(&[1000])]).concat());
    let refusal = |wire: Bytes, limit| receive::<Redeemed>(vec![wire], limit).unwrap_err().message().to_owned();
    for length in [1, PREFIX_BYTES, wire.len() - 1] {
        assert_eq!(refusal(wire.slice(..length), 2000), "the stream ended inside a message");
    }
    assert!(refusal(wire.slice(..PREFIX_BYTES), 1000).ends_with("the limit is 1000"));
    assert_eq!(refusal([&[1], &wire[1..]].concat().into(), 2000), "messages cannot be compressed");
}
