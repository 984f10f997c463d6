//! A PostgreSQL server in a temporary directory. It demands TLS, and its collation is not by bytes.

use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use tempfile::TempDir;

use super::{succeeds, tamarack};

/// PostgreSQL will not run as root.
const NOBODY: u32 = 65534;

pub struct Database {
    root: TempDir,
    port: u16,
}

impl Database {
    pub fn start() -> Self {
        let free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
        let port = std::iter::repeat_with(|| rand::random_range(6000..7000)).find(free).unwrap();
        let it = Self { root: tempfile::tempdir().unwrap(), port };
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
        let authority = self.root.path().join("tls/coordinator/ca.crt");
        format!(
            "postgres://tamarack@127.0.0.1:{}/postgres?sslmode=verify-full&sslrootcert={}",
            self.port,
            authority.display()
        )
    }

    /// With no shutdown checkpoint, as after a crash.
    pub fn restart(&self) {
        succeeds(self.tool("pg_ctl").args("restart -D data -l log -m immediate".split(' ')));
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        drop(self.tool("pg_ctl").args("stop -D data -m immediate".split(' ')).output());
    }
}
