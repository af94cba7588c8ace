//! Svalinn is a Matrix moderation bot. It follows shared ban lists, merges them into the server ACL
//! of every protected room, and removes a server's members before it shuts the door.
//!
//! The library offers one thing: [`run`], which is the `svalinn` program.

mod acl;
mod cli;
mod command;
mod config;
mod decode;
mod digest;
mod engine;
mod event;
mod history;
mod host;
mod input;
mod matrix;
mod monitor;
mod outcome;
mod plan;
mod policy;
#[cfg(feature = "probe")]
#[doc(hidden)]
pub mod probe;
mod problem;
mod protection;
mod recent;
mod reference;
mod render;
mod room;
mod settings;
mod store;
mod suggest;
#[cfg(test)]
mod testing;
mod time;

pub use cli::run;

#[cfg(test)]
mod tests {
    use std::path::Path;

    fn sources(path: &Path) -> Vec<(String, String)> {
        match std::fs::read_dir(path) {
            Ok(folder) => folder.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
            Err(_) => vec![(path.display().to_string(), std::fs::read_to_string(path).unwrap())],
        }
    }

    #[test]
    fn the_pure_modules_use_no_io_and_no_clock() {
        let impure = [
            "tokio",
            "std::fs",
            "std::env",
            "std::io",
            "tracing",
            "::now()",
            "fastrand",
            "matrix_sdk",
        ];
        let layers = ["engine", "matrix", "store", "config", "command", "cli"]
            .map(|name| format!("crate::{name}"));
        for module in ["acl", "plan", "policy", "protection", "render", "room", "settings"] {
            for (file, text) in
                sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module))
            {
                let found = impure
                    .into_iter()
                    .chain(layers.iter().map(String::as_str))
                    .find(|name| text.contains(name));
                assert_eq!(found, None, "in {file}");
            }
        }
    }
}
