//! Opens a relayer's port, and runs it until it is stopped.

use std::io;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use tamarack_host::Host;
use tamarack_rpc::api::tickets_server::TicketsServer;
use tamarack_rpc::grpc_services;
use tamarack_rpc::internal::node_heartbeats_server::NodeHeartbeatsServer;
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::server::{DaemonOptions, Listener};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::address_book::AddressBook;
use crate::heartbeat::Listening;
use crate::relayer::Relayer;
use crate::tickets::{Booth, TICKET_BYTES};

/// How to run a relayer.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// The coordinators to report to.
    pub coordinators: AddressBook,
    /// How many nodes its rack has, if they run in its process.
    pub node_count: Option<usize>,
}

/// Runs a relayer until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, io::Result<()>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(serve(config, stop))
}

async fn serve(config: Config, stop: CancellationToken) -> io::Result<()> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let network = Arc::new(config.daemon.peers());
    let booth = config.daemon.listen.map(|_| Arc::new(Booth::new(&config.daemon.identity.rack)));
    let listening = Listening { card: Some(listener.card()), booth, node_count: config.node_count };
    let relayer = Arc::new(Relayer::listening(
        config.daemon.identity,
        listener.address(),
        config.coordinators,
        Host::real(),
        network,
        listening,
    ));
    let routes = Routes::new(grpc_services::relayer(relayer.clone()))
        .add_service(grpc_services::node(relayer.clone()))
        .add_service(TicketsServer::from_arc(relayer.clone()).max_decoding_message_size(TICKET_BYTES))
        .add_service(NodeHeartbeatsServer::from_arc(Arc::clone(&relayer)));
    let services =
        Services { node: Some(relayer.clone()), relayer: Some(relayer.clone()), ..Services::of(relayer.clone()) };
    tokio::select! {
        result = listener.serve(routes, services, stop) => result?,
        () = relayer.report_forever() => {}
    }
    // The meter's last figures would otherwise be lost.
    relayer.report_once().await;
    Ok(())
}
