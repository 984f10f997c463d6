//! The network. A call or its reply may be slow, lost or garbled, and a call may arrive after its caller has given up.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::calls::{Answer, CoordinatorCalls, Network, NodeCalls, RelayerCalls};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::internal::*;
use tonic::Status;

use crate::agreement::check_answer;
use crate::invariants::check_deletion;
use crate::life::{Life, Running};
use crate::node::Node;
use crate::world::{World, rack_of};

/// Stands for everyone at one end of a cut.
pub const ANYONE: &str = "*";

#[derive(Default)]
pub struct Weather {
    /// The faults have stopped for now.
    pub calm: bool,
    /// Those who are waiting in that.
    pub lulls: usize,
    /// The chance that a message is lost, that it is late, and that stored bytes in it are changed.
    pub loss: f64,
    pub lateness: f64,
    pub garbling: f64,
    /// Nothing gets from the first to the second. Each is a daemon, a rack, the database or [`ANYONE`].
    pub cuts: Vec<(String, String)>,
    /// Late calls that have yet to arrive.
    pub stragglers: usize,
}

impl Weather {
    pub fn is_cut(&self, from: &str, to: &str) -> bool {
        let covers = |end: &str, name: &str, other: &str| {
            end == name || end == ANYONE || (end == rack_of(name) && end != rack_of(other))
        };
        self.cuts.iter().any(|cut| covers(&cut.0, from, to) && covers(&cut.1, to, from))
    }
}

pub enum Fate {
    Prompt,
    Late,
    Lost,
}

pub fn fate(world: &World, from: &str, to: &str) -> Fate {
    let weather = world.weather.lock();
    if weather.is_cut(from, to) || world.chance(weather.loss) {
        Fate::Lost
    } else if world.chance(weather.lateness) {
        Fate::Late
    } else {
        Fate::Prompt
    }
}

/// Runs `work` after a long delay, whether or not anyone still waits for it.
pub fn straggle<T: Send + 'static>(
    world: &Arc<World>,
    most_ms: u64,
    work: impl Future<Output = T> + Send + 'static,
) -> tokio::task::JoinHandle<T> {
    let world = world.clone();
    world.weather.lock().stragglers += 1;
    tokio::spawn(async move {
        world.pause(1..world.pick([500, 3000, most_ms]).unwrap()).await;
        let done = work.await;
        world.weather.lock().stragglers -= 1;
        done
    })
}

/// One process's way to the others.
pub struct Port {
    world: Arc<World>,
    life: Arc<Life>,
}

impl Port {
    pub fn new(world: &Arc<World>, life: &Arc<Life>) -> Arc<Self> {
        Arc::new(Self { world: world.clone(), life: life.clone() })
    }

    fn wire(&self, to: &str) -> Wire {
        Wire { world: self.world.clone(), from: self.life.clone(), to: to.into() }
    }
}

impl Network for Port {
    fn node(&self, address: &str, peer: &Identity, _: Purpose) -> Answer<Arc<dyn NodeCalls>> {
        Ok(if peer.role == Role::Node { Arc::new(ToNode(self.wire(address))) } else { Arc::new(self.wire(address)) })
    }

    fn relayer(&self, address: &str, _: &str, _: Purpose) -> Answer<Arc<dyn RelayerCalls>> {
        Ok(Arc::new(self.wire(address)))
    }

    fn coordinator(&self, address: &str, _: Purpose) -> Answer<Arc<dyn CoordinatorCalls>> {
        Ok(Arc::new(self.wire(address)))
    }

    /// The meter is part of the gRPC transport, which does not run here.
    fn counters(&self) -> Vec<Counter> {
        Vec::new()
    }
}

struct Wire {
    world: Arc<World>,
    from: Arc<Life>,
    to: Arc<str>,
}

struct ToNode(Wire);

impl Wire {
    async fn call<T: Send + 'static>(
        &self,
        name: &str,
        serve: impl Future<Output = Answer<T>> + Send + 'static,
    ) -> Answer<T> {
        let Self { world, from, to } = self;
        from.step().await;
        world.trace((&from.name, to, name));
        let answer = match self.fate(&from.name, to) {
            Fate::Lost => self.break_off().await,
            Fate::Late => straggle(world, 30_000, serve).await.unwrap(),
            Fate::Prompt => {
                world.pause(0..4).await;
                serve.await
            }
        };
        let answer = match self.fate(to, &from.name) {
            Fate::Lost => self.break_off().await,
            Fate::Late => straggle(world, 30_000, async { answer }).await.unwrap(),
            Fate::Prompt => answer,
        };
        from.step().await;
        world.trace(answer.as_ref().err().map(Status::message));
        answer
    }

    fn fate(&self, from: &str, to: &str) -> Fate {
        let fate = fate(&self.world, from, to);
        if !matches!(fate, Fate::Prompt) && from.starts_with('c') && to.starts_with('c') {
            [from, to].iter().for_each(|end| self.world.note_hiccup(end, 10_000));
        }
        fate
    }

    /// A connection is reset at once, or found to be silent.
    async fn break_off<T>(&self) -> Answer<T> {
        self.world.pause(1..self.world.pick([10, 10_000]).unwrap()).await;
        Err(Status::unavailable("the connection broke"))
    }

    async fn call_daemon<D: Send + Sync + 'static, T: Send + 'static, F: Future<Output = Answer<T>> + Send>(
        &self,
        name: &str,
        callee: Option<Running<D>>,
        serve: impl FnOnce(Arc<D>) -> F + Send + 'static,
    ) -> Answer<T> {
        let serve = async move {
            let Running { life, daemon } = callee.ok_or_else(|| Status::unavailable("connection refused"))?;
            let served = life.run(async {
                life.step().await;
                serve(daemon).await
            });
            served.await.unwrap_or_else(|| Err(Status::unavailable("the peer crashed")))
        };
        self.call(name, serve).await
    }

    async fn call_node<T: Send + 'static>(
        &self,
        name: &str,
        serve: impl FnOnce(&mut Node) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        let (world, to) = (self.world.clone(), self.to.clone());
        let serve = async move {
            let run = world.nodes.lock()[&*to].run();
            while world.nodes.lock()[&*to].is_hanging() {
                world.pause(400..600).await;
            }
            // A node answers only for what it has synced, so a crash before the answer loses the write or not.
            let (answer, deletion) = match world.nodes.lock().get_mut(&*to) {
                Some(node) if run.is_some() && node.run() == run => (serve(node), node.deletion.take()),
                _ => return Err(Status::unavailable("the node is down")),
            };
            if let Some((keys, epoch)) = deletion {
                check_deletion(&world, &to, &keys, epoch);
            }
            answer
        };
        self.call(name, serve).await
    }

    fn garble(&self, payload: &mut [Bytes]) {
        let garbling = self.world.weather.lock().garbling;
        for bytes in payload.iter_mut().filter(|bytes| !bytes.is_empty() && self.world.chance(garbling)) {
            let mut changed = bytes.to_vec();
            changed[self.world.draw(0..bytes.len())] ^= 0x10;
            *bytes = changed.into();
        }
    }
}

/// Implements the methods of a trait of calls. `payload` marks the messages that carry stored bytes.
macro_rules! calls {
    (impl $calls:ident for Wire { $($name:ident($request:ty $(: $sent:ident)?) -> $reply:ty $(: $payload:ident)?;)* }) => {
        #[async_trait]
        impl $calls for Wire {
            $(async fn $name(&self, request: $request) -> Answer<$reply> {
                $(let request = { let mut it = request; self.garble(&mut it.$sent); it };)?
                self.world.count(stringify!($name));
                let relayer = self.world.relayers.lock().get(&*self.to).cloned();
                let serve = move |relayer: Arc<_>| async move { $calls::$name(&*relayer, request).await };
                let reply = self.call_daemon(stringify!($name), relayer, serve).await;
                $(let reply = reply.map(|mut it| { self.garble(&mut it.$payload); it });)?
                reply
            })*
        }
    };
    (impl NodeCalls for ToNode { $($name:ident($request:ty $(: $sent:ident)?) -> $reply:ty $(: $payload:ident)?;)* }) => {
        #[async_trait]
        impl NodeCalls for ToNode {
            $(async fn $name(&self, request: $request) -> Answer<$reply> {
                $(let request = { let mut it = request; self.0.garble(&mut it.$sent); it };)?
                let reply = self.0.call_node(stringify!($name), move |node| node.$name(request)).await;
                $(let reply = reply.map(|mut it| { self.0.garble(&mut it.$payload); it });)?
                reply
            })*
        }
    };
    (node calls for $($end:ident),*) => {$(
        calls!(impl NodeCalls for $end {
            write(WriteRequest: payload) -> WriteResponse;
            read(ReadRequest) -> ReadResponse: payload;
            list(ListRequest) -> ListResponse;
            delete(DeleteRequest) -> DeleteResponse;
            scrub(ScrubRequest) -> ScrubResponse;
            compact(CompactRequest) -> CompactResponse;
            probe(ProbeRequest) -> NodeReport;
        });
    )*};
}

calls!(node calls for Wire, ToNode);

calls!(impl RelayerCalls for Wire {
    store(StoreRequest: payload) -> StoreResponse;
    fetch(FetchRequest) -> FetchResponse: payload;
    help(HelpRequest) -> HelpResponse: payload;
    rebuild(RebuildRequest: payload) -> RebuildResponse;
    adopt(AdoptRequest) -> AdoptResponse;
    survey(SurveyRequest) -> RackReport;
    beat(NodeReport) -> NodeReply;
});

#[async_trait]
impl CoordinatorCalls for Wire {
    async fn beat(&self, report: RackReport) -> Answer<RackReply> {
        let coordinator = self.world.coordinators.lock().get(&*self.to).cloned();
        self.call_daemon("beat", coordinator, |it| async move { CoordinatorCalls::beat(&*it, report).await }).await
    }

    async fn replica(&self, request: ReplicaRequest) -> Answer<ReplicaResponse> {
        let (world, coordinator) = (self.world.clone(), self.world.coordinators.lock().get(&*self.to).cloned());
        let member = request.member;
        self.call_daemon("replica", coordinator, move |it| async move {
            it.replica(request).await.inspect(|response| check_answer(&world, member, response.answer.as_ref()))
        })
        .await
    }
}
