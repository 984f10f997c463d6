//! Slow, stalled and frozen peers, on real sockets, since the kernel's buffers are half the matter.
//!
//! Both ends of each test share one thread, so a loaded machine holds them up alike.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::routing::{get, post};
use bytes::Bytes;
use futures::stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tower::ServiceExt;

use crate::channel::{FRAME_BYTES, SILENCE_DEADLINE};
use crate::port::{Port, Protocol};
use crate::web::BoxError;
use crate::{server, socket, web};
use tamarack_api::watchdog::IDLE_DEADLINE;

/// Stands for the idle deadline of 60 s.
const SHORT_DEADLINE: Duration = Duration::from_secs(2);
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);
const FRAME: usize = FRAME_BYTES as usize;
/// What a client sends first: HTTP/2's greeting, and settings that change nothing.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// A port with a single place, so that a client is served only once the one before it has gone.
fn port(idle_deadline: Duration) -> Port {
    let mut port = Port::bind_within(([127, 0, 0, 1], 0).into(), Protocol::Grpc, 0).unwrap();
    port.idle_deadline = idle_deadline;
    port
}

fn router() -> axum::Router {
    let endless = || Body::from_stream(stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![0; FRAME]))));
    axum::Router::new()
        .route("/upload", post(async |body: Body| to_bytes(body, usize::MAX).await.unwrap().len().to_string()))
        .route("/download", post(async || vec![0_u8; FRAME]))
        .route("/endless", get(async move || endless()))
        .route("/late", get(async || sleep(2 * SHORT_DEADLINE).await))
}

fn serve_grpc(port: Port) -> SocketAddr {
    let (address, mut server) = (port.address(), server::transport(port.idle_deadline));
    tokio::spawn(server.add_routes(router().into()).serve_with_incoming(socket::accept(port, None)));
    address
}

fn serve_http() -> SocketAddr {
    let port = port(SHORT_DEADLINE);
    let address = port.address();
    tokio::spawn(web::serve(port, None, Default::default(), web::boxed(router()), CancellationToken::new()));
    address
}

fn channel(address: SocketAddr) -> Channel {
    crate::channel::open(&address.to_string(), None).unwrap()
}

async fn call(channel: &Channel, path: &str, bytes: usize) -> Result<Bytes, BoxError> {
    let request = http::Request::post(path).body(tonic::body::Body::new(Body::from(vec![0; bytes])))?;
    let response = channel.clone().oneshot(request).await?;
    Ok(to_bytes(Body::new(response.into_body()), usize::MAX).await?)
}

/// Loopback's large buffers would hide a slow reader for longer than a real link does.
fn narrow_socket() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    socket
}

async fn send(address: SocketAddr, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = narrow_socket().connect(address).await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

async fn is_answered(address: SocketAddr, request: impl AsRef<[u8]>) -> bool {
    matches!(timeout(PATIENCE, send(address, request).await.read_u8()).await, Ok(Ok(_)))
}

async fn trickle(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, bytes_per_s: usize) {
    let mut buffer = vec![0; bytes_per_s / 10];
    while let Ok(bytes @ 1..) = from.read(&mut buffer).await
        && to.write_all(&buffer[..bytes]).await.is_ok()
    {
        sleep(Duration::from_secs_f64(bytes as f64 / bytes_per_s as f64)).await;
    }
}

/// An address that leads to `server` at 500 kbit/s each way, for one connection.
fn slow_link(server: SocketAddr) -> SocketAddr {
    let socket = narrow_socket();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, listener) = (socket.local_addr().unwrap(), socket.listen(1).unwrap());
    tokio::spawn(async move {
        let (near, far) = (listener.accept().await.unwrap().0.into_split(), send(server, "").await.into_split());
        tokio::join!(trickle(near.0, far.1, 62_500), trickle(far.0, near.1, 62_500));
    });
    address
}

#[tokio::test]
async fn whole_frames_cross_a_slow_link_in_each_direction() {
    let transfer = async |path, bytes| {
        let channel = channel(slow_link(serve_grpc(port(IDLE_DEADLINE))));
        // Frames are small until the ends have exchanged their settings.
        call(&channel, "/upload", 0).await.unwrap();
        call(&channel, path, bytes).await.map_err(|error| format!("{error:?}"))
    };
    let (up, down) = tokio::join!(transfer("/upload", FRAME), transfer("/download", 0));
    assert_eq!((up, down.map(|it| it.len())), (Ok(FRAME.to_string().into()), Ok(FRAME)));
}

#[tokio::test]
async fn calls_to_a_frozen_server_fail_however_much_is_sent() {
    let frozen = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let fails = async |bytes| {
        let channel = channel(frozen.local_addr().unwrap());
        let more_calls = async {
            loop {
                drop(timeout(Duration::from_millis(300), call(&channel, "/upload", bytes)).await);
            }
        };
        tokio::select! {
            outcome = call(&channel, "/upload", bytes) => assert!(format!("{outcome:?}").contains("silent"), "{outcome:?}"),
            () = more_calls => {}
        }
    };
    timeout(PATIENCE, async { tokio::join!(fails(0), fails(FRAME)) }).await.unwrap();
}

#[tokio::test]
async fn an_unused_channel_keeps_its_connection() {
    // With the short deadline the server's pings keep it open, and with the long one the caller's.
    let [channel, other] =
        [SHORT_DEADLINE, IDLE_DEADLINE].map(|deadline| channel(slow_link(serve_grpc(port(deadline)))));
    tokio::try_join!(call(&channel, "/upload", 0), call(&other, "/upload", 0)).unwrap();
    sleep(SILENCE_DEADLINE + SHORT_DEADLINE).await;
    tokio::try_join!(call(&channel, "/upload", 0), call(&other, "/upload", 0)).unwrap();
}

#[tokio::test]
async fn a_server_that_thaws_to_many_cancelled_calls_answers_the_rest() {
    let port = port(IDLE_DEADLINE);
    let channel = channel(port.address());
    let (wanted, ()) = tokio::join!(call(&channel, "/upload", 1), async {
        for _ in 0..100 {
            timeout(Duration::from_millis(2), call(&channel, "/upload", 0)).await.unwrap_err();
        }
        serve_grpc(port);
    });
    assert_eq!(wanted.unwrap(), "1");
}

#[tokio::test]
async fn a_grpc_client_that_falls_silent_loses_its_place() {
    for first_words in [&b""[..], &PREFACE[..10], PREFACE] {
        let address = serve_grpc(port(SHORT_DEADLINE));
        let _stalled = send(address, first_words).await;
        assert!(is_answered(address, PREFACE).await);
    }
}

#[tokio::test]
async fn a_grpc_client_that_talks_but_never_reads_loses_its_place() {
    // The largest windows, so that only the socket holds the answer back, and then `GET /endless`.
    let windows = b"\0\0\x06\x04\0\0\0\0\0\0\x04\x7f\0\0\0\0\0\x04\x08\0\0\0\0\0\x7f\0\0\0";
    let request = b"\0\0\x0c\x01\x05\0\0\0\x01\x82\x86\x04\x08/endless";
    let one_more_byte_of_window = b"\0\0\x04\x08\0\0\0\0\0\0\0\0\x01";
    let address = serve_grpc(port(SHORT_DEADLINE));
    let mut stalled = send(address, [PREFACE, windows, request].concat()).await;
    stalled.read_exact(&mut vec![0; FRAME]).await.unwrap();
    tokio::spawn(async move {
        while stalled.write_all(one_more_byte_of_window).await.is_ok() {
            sleep(SHORT_DEADLINE / 20).await;
        }
    });
    assert!(is_answered(address, PREFACE).await);
}

#[tokio::test]
async fn an_http_client_that_never_speaks_or_never_reads_loses_its_place() {
    for first_words in ["", "GET / HTTP/1.1\r\n\r\n", "GET /endless HTTP/1.1\r\n\r\n"] {
        let address = serve_http();
        let _stalled = send(address, first_words).await;
        assert!(is_answered(address, "GET / HTTP/1.1\r\n\r\n").await, "after {first_words:?}");
    }
}

#[tokio::test]
async fn a_slow_download_lives_even_if_it_began_fast() {
    // As many bytes in each deadline as 16 KiB/s gives in the real one.
    let bytes_per_s = (16 << 10) * IDLE_DEADLINE.div_duration_f64(SHORT_DEADLINE) as usize;
    let download = async |fast_bytes: usize| {
        let mut socket = send(serve_http(), "GET /endless HTTP/1.1\r\n\r\n").await;
        socket.read_exact(&mut vec![0; fast_bytes]).await.unwrap();
        trickle((&mut socket).take(3 * FRAME as u64), tokio::io::sink(), bytes_per_s).await;
        // More than the buffers of a closed connection could still give.
        socket.read_exact(&mut vec![0; 16 * FRAME]).await.unwrap();
    };
    tokio::join!(download(0), download(32 * FRAME));
}

#[tokio::test]
async fn an_http_client_may_wait_long_for_its_answer() {
    assert!(is_answered(serve_http(), "GET /late HTTP/1.1\r\n\r\n").await);
}
