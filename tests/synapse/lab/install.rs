//! Installs a pinned Synapse from PyPI, once, into the user's cache folder.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

const VERSION: &str = "1.163.2";
const ANTISPAM: &str = "synapse-http-antispam==0.5.1";

/// A Python that has Synapse and the antispam module. `SYNAPSE_PYTHON` names one of your own.
pub fn python() -> PathBuf {
    if let Some(own) = std::env::var_os("SYNAPSE_PYTHON") {
        return own.into();
    }
    let home_cache = || Some(std::env::home_dir()?.join(".cache"));
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home_cache);
    let cache = cache.unwrap_or_else(std::env::temp_dir).join("svalinn");
    fs::create_dir_all(&cache).expect("a cache folder for Synapse");
    let lock = File::create(cache.join("lock")).expect("a lock file in the cache folder");
    lock.lock().expect("the lock on the cache folder");

    let venv = cache.join(format!("synapse-{VERSION}"));
    let python = venv.join("bin/python");
    if !venv.join("complete").exists() || !python.exists() {
        // Straight to the terminal: the test harness would hide `eprintln!`.
        let _ = writeln!(
            std::io::stderr(),
            "Installing Synapse {VERSION} from PyPI into {}. This happens once, and takes about a minute.",
            venv.display()
        );
        run(
            Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv),
            "install Python 3.10 or later with its venv module",
        );
        let package = format!("matrix-synapse=={VERSION}");
        run(
            Command::new(&python).args(["-m", "pip", "install", "--quiet", &package]),
            "check that pip can reach PyPI",
        );
        File::create(venv.join("complete")).expect("a marker in the cache folder");
    }
    if !venv.join(ANTISPAM).exists() {
        let install = ["-m", "pip", "install", "--quiet", "--no-deps", ANTISPAM];
        run(Command::new(&python).args(install), "check that pip can reach PyPI");
        File::create(venv.join(ANTISPAM)).expect("a marker in the cache folder");
    }
    python
}

fn run(command: &mut Command, fix: &str) {
    let status = command.status();
    assert!(
        status.as_ref().is_ok_and(|status| status.success()),
        "{command:?} failed ({status:?}); {fix}"
    );
}
