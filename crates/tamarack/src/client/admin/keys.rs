//! Access keys.

use std::time::SystemTime;

use anyhow::{Result, ensure};
use serde_json::json;
use tamarack_client::admin::{Access, Admin, Key};
use tamarack_terminal::output::{Output, examples, table};
use tamarack_terminal::units::{now_unix_ms, parse_moment, time};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a key, and print its secret this once
    #[command(after_help = examples(&["key create backups --write backups --read photos", "key create monitor --read '*' --expires 90d"]))]
    Create {
        /// A label for people
        #[arg(default_value = "")]
        name: String,
        /// May get and list in this bucket; '*' is every bucket, and status and traffic too
        #[arg(long, value_name = "BUCKET", value_delimiter = ',')]
        read: Vec<String>,
        /// May also put and delete
        #[arg(long, value_name = "BUCKET", value_delimiter = ',')]
        write: Vec<String>,
        /// May also make and remove the bucket; with '*', may do anything
        #[arg(long, value_name = "BUCKET", value_delimiter = ',')]
        admin: Vec<String>,
        /// Stop working after this long, or at this date [default: never]
        #[arg(long, value_name = "WHEN", value_parser = |text: &str| parse_moment(text, |now, life| now.checked_add(life)))]
        expires: Option<SystemTime>,
    },
    /// List the keys
    #[command(after_help = examples(&["key ls"]))]
    Ls,
    /// Revoke a key at once
    #[command(after_help = examples(&["key rm TK7Q2M9XW4B6DH3RCZ5N"]))]
    Rm {
        /// Its id
        id: String,
    },
}

impl Command {
    pub(crate) async fn run(self, cluster: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { name, read, write, admin, expires } => {
                let levels = [(&read, Access::Read), (&write, Access::Write), (&admin, Access::Admin)];
                let grants: Vec<_> =
                    levels.iter().flat_map(|(buckets, access)| buckets.iter().map(|it| (&**it, *access))).collect();
                ensure!(!grants.is_empty(), "say what the key may do, with --read, --write or --admin BUCKET");
                let made = match expires {
                    Some(expires) => cluster.create_expiring_key(&name, &grants, expires).await?,
                    None => cluster.create_key(&name, &grants).await?,
                };
                let id = made.key.as_ref().map_or("", |key| &key.id);
                let secret = &made.secret;
                let end = made
                    .key
                    .iter()
                    .filter(|it| it.expires_unix_ms > 0)
                    .map(|it| format!("\n# until {}", time(it.expires_unix_ms)));
                let mut value = json!(made.key);
                let end = end.collect::<String>();
                value["secret"] = json!(secret);
                output.report(value, || {
                    format!("export TAMARACK_ACCESS_KEY={id}:{secret}\nexport AWS_ACCESS_KEY_ID={id}\nexport AWS_SECRET_ACCESS_KEY={secret}{end}")
                });
            }
            Self::Ls => {
                let keys = cluster.keys().await?;
                let grants = |key: &Key| {
                    key.grants
                        .iter()
                        .map(|it| format!("{} {}", it.access().word(), it.bucket))
                        .collect::<Vec<_>>()
                        .join(", ")
                };
                let daemons = cluster.status().await.map(|it| it.daemons).unwrap_or_default();
                let roots = Vec::from_iter(daemons.iter().flat_map(|it| &it.root_key_ids));
                let row = |key: &Key| {
                    let expiry = match key.expires_unix_ms {
                        0 => "never".into(),
                        end => time(end) + if end <= now_unix_ms() { " (expired)" } else { "" },
                    };
                    let note =
                        if roots.is_empty() || roots.contains(&&key.root_key_id) { "" } else { "from an old root key" };
                    [key.id.clone(), key.name.clone(), time(key.created_unix_ms), grants(key), expiry, note.into()]
                };
                output.report(&keys, || table(["ID", "NAME", "CREATED", "MAY", "EXPIRES", ""], keys.iter().map(row)));
            }
            Self::Rm { id } => {
                cluster.delete_key(&id).await?;
                output.report(json!({ "id": id }), || format!("revoked {id}"));
            }
        }
        Ok(())
    }
}
