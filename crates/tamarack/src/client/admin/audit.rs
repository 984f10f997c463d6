//! `tamarack audit`.

use std::time::SystemTime;

use anyhow::Result;
use serde_json::json;
use tamarack_client::admin::{Admin, AuditEvent};
use tamarack_terminal::output::{Output, printable};
use tamarack_terminal::units::time;

use crate::client::long_list::print_all;

pub(super) async fn audit_log(admin: &Admin, since: SystemTime, output: Output) -> Result<()> {
    let columns = |[time, who, address, action, rest]: [&str; 5]| {
        format!("{time:<20}  {who:<32}  {address:<15}  {action:<22}  {rest}")
    };
    let line = |it: &AuditEvent| {
        let who = if it.key_id.is_empty() { "no key".into() } else { format!("{} {}", it.key_id, it.key_name) };
        let detail = it.detail.split_whitespace().collect::<Vec<_>>().join(" ");
        let from = if it.address.is_empty() && !it.proxy.is_empty() {
            format!("via {}", it.proxy)
        } else {
            it.address.clone()
        };
        printable(columns([&time(it.unix_ms), &who, &from, &it.action, &format!("{}  {detail}", it.target)]).trim_end())
    };
    print_all(admin.audit_log(since), output, &columns(["TIME", "BY", "FROM", "ACTION", "WHAT"]), line, |it| json!(it))
        .await
}
