//! The Prometheus endpoint. Apart from call times, figures are read when they are scraped.

use std::sync::Arc;
use std::time::Duration;

use axum::routing::get;
use prometheus::core::Collector;
use prometheus::proto::{LabelPair, MetricFamily};
use prometheus::{CounterVec, GaugeVec, HistogramOpts, HistogramVec, Opts, TextEncoder};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::api::DaemonStatus;
use crate::internal::Counter;
use crate::neighbours::Running;
use crate::port::Port;
use crate::server::{Daemon, DaemonOptions};
use crate::web;

const STATIC_NAMES: &str = "metric and label names are constants";

/// How long calls take to reach their response's headers.
#[derive(Debug, Clone)]
pub(crate) struct CallTimes(HistogramVec);

impl CallTimes {
    pub(crate) fn new() -> Self {
        let options = HistogramOpts::new("tamarack_call_seconds", "Time to answer gRPC calls.")
            .buckets(vec![0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0]);
        Self(HistogramVec::new(options, &["method", "code"]).expect(STATIC_NAMES))
    }

    pub(crate) fn record(&self, method: &str, code: tonic::Code, time: Duration) {
        self.0.with_label_values(&[method, &format!("{code:?}")]).observe(time.as_secs_f64());
    }
}

/// One scrape's figures. Names are given without the `tamarack_` that they all start with.
#[derive(Debug, Default)]
pub struct Scrape(Vec<MetricFamily>);

impl Scrape {
    /// Adds a gauge without labels.
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.gauges(name, help, [], [([], value)]);
    }

    /// Adds a gauge with a value for each set of labels.
    pub fn gauges<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([String; N], u64)>,
    ) {
        let gauges = GaugeVec::new(Opts::new(name, help).namespace("tamarack"), &labels).expect(STATIC_NAMES);
        rows.into_iter().for_each(|(labels, value)| gauges.with_label_values(&labels).set(value as f64));
        self.0.extend(gauges.collect());
    }

    /// Adds a counter with a value for each set of labels.
    pub fn counters<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([String; N], u64)>,
    ) {
        let counters = CounterVec::new(Opts::new(name, help).namespace("tamarack"), &labels).expect(STATIC_NAMES);
        rows.into_iter().for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value as f64));
        self.0.extend(counters.collect());
    }

    /// Adds a daemon's own meter.
    pub fn meter(&mut self, counters: &[Counter]) {
        let names = ["from", "to", "purpose"];
        let labels = |it: &Counter| [it.from.clone(), it.to.clone(), it.purpose().word()];
        let payload = counters.iter().map(|it| (labels(it), it.payload_bytes));
        self.counters("payload_bytes_total", "Symbols carried by this daemon's calls.", names, payload);
        let wire = counters.iter().map(|it| (labels(it), it.wire_bytes));
        self.counters("wire_bytes_total", "gRPC bytes carried by this daemon's calls.", names, wire);
    }

    /// Adds the figures of another daemon of this process, with its name as the label `daemon`.
    fn include(&mut self, name: &str, other: Self) {
        let mut label = LabelPair::default();
        label.set_name("daemon".into());
        label.set_value(name.into());
        for mut family in other.0 {
            for metric in family.mut_metric() {
                metric.set_label([std::slice::from_ref(&label), metric.get_label()].concat());
            }
            // A page may describe each metric only once.
            match self.0.iter_mut().find(|known| known.name() == family.name()) {
                Some(known) => known.mut_metric().extend(family.take_metric()),
                None => self.0.push(family),
            }
        }
    }

    fn render(mut self, times: &CallTimes) -> String {
        self.0.extend(times.0.collect());
        self.0.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&self.0).unwrap_or_default()
    }
}

/// `/metrics` has the figures of `owner`, and of the daemons of its process that have no port. A coordinator in a rack's
/// process leaves those to the relayer, so that no figure is on two pages. `/targets` is for Prometheus's `http_sd_configs`.
pub(crate) async fn serve(
    port: Port,
    owner: DaemonOptions,
    daemon: Arc<dyn Daemon>,
    times: CallTimes,
    stop: CancellationToken,
) {
    let page = move || async move {
        let mut scrape = Scrape::default();
        for Running { identity, services, has_port } in owner.neighbours.running() {
            if identity == owner.identity {
                services.daemon.scrape(&mut scrape).await;
            } else if !has_port && owner.host_rack.is_none() {
                let mut theirs = Scrape::default();
                services.daemon.scrape(&mut theirs).await;
                scrape.include(&identity.name, theirs);
            }
        }
        ([(http::header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], scrape.render(&times))
    };
    // `rack` and `daemon` are labels of some metrics already.
    let target = |DaemonStatus { name, role, rack, metrics_address, .. }| json!({ "targets": [metrics_address], "labels": { "instance": name, "role": role, "instance_rack": rack } });
    let targets = move || async move {
        let all = daemon.cluster().await.ok_or((http::StatusCode::NOT_FOUND, "only a coordinator lists the targets\n"));
        all.map(|all| {
            axum::Json(Vec::from_iter(all.into_iter().filter(|it| !it.metrics_address.is_empty()).map(target)))
        })
    };
    let router = axum::Router::new().route("/metrics", get(page)).route("/targets", get(targets));
    web::serve(port, None, Default::default(), web::boxed(router), stop).await;
}
