//! Metadata in PostgreSQL, for any number of coordinators. Replication and failover are the
//! database's job.
//!
//! A batch is one call of one function, so a coordinator that freezes holds no lock. Keys are
//! `bytea`, which sorts by bytes under any collation.

mod calls;
mod tls;
mod upgrade;
mod verifier;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::FORMAT;
use tokio::sync::{Mutex, MutexGuard, OnceCell};
use tokio_postgres::error::Severity;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, SimpleQueryMessage, Statement};

use crate::records::Records;
use crate::transaction::Write;
use crate::{Database, Result, Transaction};
use calls::{in_time, unavailable};
use tls::Connector;

/// Makes the tables, or brings those of an earlier format up to date.
const SCHEMA: &str = include_str!("schema.sql");
const IMPORTED_AT_ONCE: usize = 1000;
const READERS: usize = 3;
/// A pool may hand the same server to a client several times in a row, so it is asked this often which it has.
const POOL_PROBES: usize = 4;
/// A commit waits for the one before it and must then see its writes, which only `read committed` allows.
const SESSION_SETUP: &str = "SET statement_timeout = '10s'; SET idle_in_transaction_session_timeout = '60s';
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

#[derive(Clone, Copy)]
enum Query {
    Get,
    Scan,
    Commit,
    Position,
}

/// In the order of [`Query`].
const QUERIES: [&str; 4] = [
    "SELECT (SELECT value FROM tamarack_records WHERE key = wanted)
     FROM unnest($1::bytea[]) WITH ORDINALITY AS keys (wanted, place) ORDER BY place",
    "SELECT key, value FROM tamarack_records WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3",
    "SELECT applied, reached FROM tamarack_commit_v3($1, $2, $3, $4)",
    "SELECT position FROM tamarack_state",
];

struct Connection {
    client: Client,
    statements: Vec<Statement>,
}

type Slot = Mutex<Option<Arc<Connection>>>;

enum Found<'a> {
    Open(Arc<Connection>),
    New { slot: MutexGuard<'a, Option<Arc<Connection>>>, connection: Connection },
}

/// What came of a query that was sent. The outer error is that no answer came in time.
type Answer = Result<Result<Vec<Row>, tokio_postgres::Error>>;

/// A PostgreSQL database.
pub struct Postgres {
    connector: Connector,
    has_own_sessions: OnceCell<()>,
    writer: Slot,
    readers: [Slot; READERS],
    next_reader: AtomicUsize,
    position: AtomicU64,
}

/// The id of the process that serves `client` just now. It prepares no statement, which a pool could lose.
async fn server_process(client: &Client) -> Result<Option<String>> {
    let messages = client.simple_query("SELECT pg_backend_pid()").await.map_err(unavailable)?;
    Ok(messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    }))
}

async fn readable_format(client: &Client) -> Result<u32> {
    let format: i32 = client.query_one("SELECT format FROM tamarack_state", &[]).await.map_err(unavailable)?.get(0);
    u32::try_from(format).ok().filter(|format| *format <= FORMAT).ok_or_else(|| {
        ErrorKind::Invalid.because(format!(
            "the database has format {format}, and this version reads formats up to {FORMAT}; upgrade Tamarack"
        ))
    })
}

impl Postgres {
    /// Checks the URL. Connections are made when they are needed.
    pub fn new(url: &str) -> Result<Self, String> {
        let connector = tls::parse(url)?;
        let (has_own_sessions, writer, readers, next_reader, position) = Default::default();
        Ok(Self { connector, has_own_sessions, writer, readers, next_reader, position })
    }

    /// Fails if a pool lends a server's session for one transaction at a time. [`SESSION_SETUP`] would then reach other
    /// programs, and not the commits that depend on it.
    async fn check_sessions(&self, one: &Client) -> Result<()> {
        let other = self.connector.connect().await.map_err(unavailable)?;
        let mut seen = Vec::new();
        for _ in 0..POOL_PROBES {
            seen.push([server_process(one).await?, server_process(&other).await?]);
        }
        if seen.iter().any(|pair| pair[0] == pair[1] || *pair != seen[0]) {
            return Err(ErrorKind::Invalid.because(
                "the metadata URL leads to a pool that shares sessions, such as PgBouncer in transaction mode, which would \
                 drop the settings that commits rely on; connect to PostgreSQL itself, or give this database \
                 pool_mode = session",
            ));
        }
        Ok(())
    }

    async fn connect(&self) -> Result<Connection> {
        let client = self.connector.connect().await.map_err(unavailable)?;
        self.has_own_sessions.get_or_try_init(|| self.check_sessions(&client)).await?;
        client.batch_execute(SESSION_SETUP).await.map_err(unavailable)?;
        let found = client.query_one("SELECT to_regclass('tamarack_state') IS NOT NULL", &[]).await;
        if !found.map_err(unavailable)?.get::<_, bool>(0) || readable_format(&client).await? < FORMAT {
            client.batch_execute(SCHEMA).await.map_err(unavailable)?;
        }
        let statements = futures::future::try_join_all(QUERIES.map(|query| client.prepare(query))).await;
        Ok(Connection { statements: statements.map_err(unavailable)?, client })
    }

    async fn connection(&self, slot: &Slot) -> Result<Arc<Connection>> {
        let connect = async {
            let slot = slot.lock().await;
            match slot.as_ref().filter(|connection| !connection.client.is_closed()) {
                Some(open) => Ok(Found::Open(Arc::clone(open))),
                None => self.connect().await.map(|connection| Found::New { slot, connection }),
            }
        };
        match in_time(connect).await?? {
            Found::Open(connection) => Ok(connection),
            // Not only at the start: a dump of an earlier format may be restored under a running coordinator.
            Found::New { mut slot, mut connection } => {
                upgrade::finish(&mut connection.client).await?;
                Ok(Arc::clone(slot.insert(Arc::new(connection))))
            }
        }
    }

    async fn run(&self, slot: &Slot, query: Query, parameters: &[&(dyn ToSql + Sync)]) -> Result<Answer> {
        let connection = self.connection(slot).await?;
        Ok(in_time(connection.client.query(&connection.statements[query as usize], parameters)).await)
    }

    async fn read(&self, query: Query, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>> {
        let slot = &self.readers[self.next_reader.fetch_add(1, SeqCst) % READERS];
        let rows = self.run(slot, query, parameters).await?;
        if rows.is_err() {
            slot.lock().await.take();
        }
        rows?.map_err(unavailable)
    }

    /// Fills an empty database from the records in `range`, which are at `position`, all or nothing. Returns the records copied.
    pub(crate) async fn import(&self, source: &dyn Records, mut range: KeyRange, position: u64) -> Result<u64> {
        let mut client = in_time(self.connect()).await??.client;
        let transaction = client.transaction().await.map_err(unavailable)?;
        let position = position as i64;
        transaction.execute("UPDATE tamarack_state SET position = $1", &[&position]).await.map_err(unavailable)?;
        if transaction.query_opt("SELECT 1 FROM tamarack_records LIMIT 1", &[]).await.map_err(unavailable)?.is_some() {
            return Err(ErrorKind::Invalid.because("the database already holds Tamarack metadata; use an empty one"));
        }
        let mut copied = 0;
        loop {
            let page = source.page(range.clone(), IMPORTED_AT_ONCE)?;
            let Some((last, _)) = page.last() else { break };
            range.start = successor(last).into();
            let (keys, values): (Vec<&[u8]>, Vec<&[u8]>) =
                page.iter().map(|(key, value)| (&key[..], &value[..])).unzip();
            let insert = "INSERT INTO tamarack_records SELECT * FROM unnest($1::bytea[], $2::bytea[])";
            copied += transaction.execute(insert, &[&keys, &values]).await.map_err(unavailable)?;
        }
        transaction.commit().await.map_err(unavailable)?;
        Ok(copied)
    }
}

#[async_trait]
impl Database for Postgres {
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<&[u8]> = keys.iter().map(|key| &key[..]).collect();
        let rows = self.read(Query::Get, &[&keys]).await?;
        Ok(rows.iter().map(|row| row.get::<_, Option<Vec<u8>>>(0).map(Bytes::from)).collect())
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        // Every key starts with a letter.
        let end = if range.end.is_empty() { &[u8::MAX] } else { &range.end[..] };
        let rows = self.read(Query::Scan, &[&&range.start[..], &end, &(limit as i64)]).await?;
        Ok(rows.iter().map(|row| (row.get::<_, Vec<u8>>(0).into(), row.get::<_, Vec<u8>>(1).into())).collect())
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        let (mut steps, mut keys, mut values, mut amounts) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for transaction in batch {
            let checks = transaction.checks.iter().map(|(key, value)| ("check", &key[..], value.as_deref(), 0));
            let writes = transaction.writes.iter().map(|(key, write)| match write {
                Write::Put(value) => ("put", &key[..], Some(&value[..]), 0),
                Write::Delete => ("delete", &key[..], None, 0),
                Write::Add(amount) => ("add", &key[..], None, *amount),
            });
            let end = ("end", &[][..], None, i64::from(transaction.is_lasting()));
            for (step, key, value, amount) in checks.chain(writes).chain([end]) {
                steps.push(step);
                keys.push(key);
                values.push(value);
                amounts.push(amount);
            }
        }
        let failure = match self.run(&self.writer, Query::Commit, &[&steps, &keys, &values, &amounts]).await? {
            Ok(Ok(rows)) => {
                let no_row = || ErrorKind::OutcomeUnknown.because("the metadata database gave no result for a commit");
                let row = rows.first().ok_or_else(no_row)?;
                self.position.fetch_max(row.get::<_, i64>(1) as u64, SeqCst);
                return Ok(row.get(0));
            }
            // The server itself says that it rolled the call back.
            Ok(Err(error)) if error.as_db_error().and_then(|it| it.parsed_severity()) == Some(Severity::Error) => {
                unavailable(error)
            }
            Ok(Err(error)) => Failure { kind: ErrorKind::OutcomeUnknown, ..unavailable(error) },
            Err(late) => Failure { kind: ErrorKind::OutcomeUnknown, ..late },
        };
        // After a failover, this connection may lead to a standby.
        self.writer.lock().await.take();
        Err(failure)
    }

    fn position(&self) -> u64 {
        self.position.load(SeqCst)
    }

    async fn latest_position(&self) -> Result<u64> {
        let position = self.read(Query::Position, &[]).await?.first().map_or(0, |row| row.get::<_, i64>(0)) as u64;
        self.position.store(position, SeqCst);
        Ok(position)
    }

    async fn skip_to(&self, position: u64) -> Result<()> {
        let connection = self.connection(&self.writer).await?;
        let update = "UPDATE tamarack_state SET position = greatest(position, $1)";
        in_time(connection.client.execute(update, &[&(position as i64)])).await?.map(drop).map_err(unavailable)
    }
}
