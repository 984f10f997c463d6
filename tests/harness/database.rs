//! A PostgreSQL server in a temporary directory. It demands TLS, and its collation is not by bytes.

use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::ports::Ports;
use super::{succeeds, tamarack, until};

/// PostgreSQL will not run as root.
const NOBODY: u32 = 65534;

pub struct Database {
    root: TempDir,
    ports: Ports,
}

impl Database {
    pub fn start() -> Self {
        let it = Self { root: tempfile::tempdir().unwrap(), ports: Ports::reserve() };
        let port = it.ports.first();
        let (root, owner) = (it.root.path(), rustix::process::geteuid().is_root().then_some(NOBODY));
        chown(root, owner, None).unwrap();
        let owner = owner.map(|owner| format!("--owner={owner}"));
        succeeds(tamarack().args(["certs", "tls", "--coordinator", "database"]).args(owner).current_dir(root));
        std::fs::set_permissions(root.join("tls/coordinator"), PermissionsExt::from_mode(0o755)).unwrap();
        let words = "data --no-sync -U tamarack -A trust -E UTF8 --locale=C --locale-provider=icu --icu-locale=en";
        succeeds(it.tool("initdb").args(words.split(' ')));
        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\nssl = on\n\
             ssl_cert_file = '../tls/coordinator/database.crt'\nssl_key_file = '../tls/coordinator/database.key'\n"
        );
        std::fs::write(root.join("data/postgresql.auto.conf"), settings).unwrap();
        std::fs::write(root.join("data/pg_hba.conf"), "hostssl all all 127.0.0.1/32 trust\n").unwrap();
        succeeds(it.tool("pg_ctl").args("start -D data -l log".split(' ')));
        it
    }

    /// Debian keeps the server's programs off the path.
    fn tool(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
        let found = versions.map(|entry| entry.unwrap().path().join("bin").join(name)).filter(|it| it.exists()).max();
        let mut command = Command::new(found.unwrap_or(name.into()));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.root.path());
        command
    }

    pub fn url(&self) -> String {
        self.url_with(&format!("sslmode=verify-full&sslrootcert={}", self.authority()))
    }

    pub fn url_with(&self, query: &str) -> String {
        format!("postgres://tamarack@127.0.0.1:{}/postgres?{query}", self.ports.first())
    }

    /// The file of the authority that signed its certificate.
    pub fn authority(&self) -> String {
        self.root.path().join("tls/coordinator/ca.crt").display().to_string()
    }

    /// `psql`, which runs its standard input and prints bare values.
    fn session(&self) -> Command {
        let mut command = self.tool("psql");
        command.args(["-XAtq", &self.url_with("sslmode=require")]).env("HOME", self.root.path());
        command
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        succeeds(self.session().args(["-c", statements])).trim().to_owned()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.root.path().join("log")).unwrap()
    }

    /// Takes the lock that commits take, as a coordinator would whose commit is slow.
    pub async fn hold_up_commits(&self) -> Turn<'_> {
        let mut session = self.session().args(["-v", "ON_ERROR_STOP=1"]).stdin(Stdio::piped()).spawn().unwrap();
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; UPDATE tamarack_state SET position = position;";
        writeln!(session.stdin.as_mut().unwrap(), "{begin}").unwrap();
        self.session_when("state = 'idle in transaction' AND backend_xid IS NOT NULL").await;
        Turn { database: self, session }
    }

    async fn session_when(&self, condition: &str) {
        let query = format!("SELECT count(*) > 0 FROM pg_stat_activity WHERE {condition}");
        until(&query, async || self.sql(&query) == "t").await;
    }

    /// It goes on offering TLS, and refuses whoever takes the offer.
    pub fn admit_only_plain_text(&self) {
        std::fs::write(self.root.path().join("data/pg_hba.conf"), "hostnossl all all 127.0.0.1/32 trust\n").unwrap();
        self.restart();
    }

    /// Runs `recipe` in its folder, and serves the `server.crt` and `server.key` that this makes. Returns that folder.
    pub fn certify(&self, recipe: &str) -> &std::path::Path {
        let install = "chmod 600 server.key; cp server.crt tls/coordinator/database.crt; cp server.key tls/coordinator/database.key";
        succeeds(self.tool("sh").args(["-ec", &format!("{recipe}\n{install}")]));
        self.restart();
        self.root.path()
    }

    /// PgBouncer in front of it, on `port`.
    pub async fn pool(&self, mode: &str, port: u16) -> super::Server {
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=tamarack\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = any\nserver_tls_sslmode = require\npool_mode = {mode}\n",
            self.ports.first()
        );
        std::fs::write(self.root.path().join("pool.ini"), settings).unwrap();
        super::Server::start(self.tool("pgbouncer").args(["-q", "pool.ini"]), port).await
    }

    pub fn become_standby(&self) {
        std::fs::write(self.root.path().join("data/standby.signal"), "").unwrap();
        succeeds(self.tool("pg_ctl").args("restart -D data -l log -m fast".split(' ')));
    }

    /// With no shutdown checkpoint, as after a crash.
    pub fn restart(&self) {
        succeeds(self.tool("pg_ctl").args("restart -D data -l log -m immediate".split(' ')));
    }
}

/// An open transaction that every commit waits for.
pub struct Turn<'a> {
    database: &'a Database,
    session: Child,
}

impl Turn<'_> {
    /// Once a commit waits, lets it go on.
    pub async fn finish(mut self) {
        self.database.session_when("wait_event_type = 'Lock'").await;
        writeln!(self.session.stdin.take().unwrap(), "COMMIT;").unwrap();
        assert!(self.session.wait().unwrap().success());
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        drop(self.tool("pg_ctl").args("stop -D data -m immediate".split(' ')).output());
    }
}
