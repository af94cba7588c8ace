//! `svalinn init`: asks, checks, and writes a config.

use std::io::{IsTerminal, Write};
use std::path::Path;

use super::{Failure, print};
use crate::config::{Account, REQUEST_TIMEOUT, Secret};
use crate::matrix::{address, reach};
use crate::reference::Reference;
use crate::store::write_private;

const TRIES: usize = 3;

fn ask(question: &str, is_secret: bool) -> Result<String, Failure> {
    if is_secret && std::io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(format!("{question}: "))?);
    }
    write!(std::io::stderr(), "{question}: ")?;
    let mut answer = String::new();
    match std::io::stdin().read_line(&mut answer)? {
        0 => Err("the input ended, so no config was written".into()),
        _ if is_secret => Ok(answer.trim_end_matches(['\r', '\n']).to_owned()),
        _ => Ok(answer.trim().to_owned()),
    }
}

async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T, Failure>) -> Result<T, Failure> {
    for _ in 1..TRIES {
        match attempt().await {
            Err(cause) if std::io::stdin().is_terminal() => writeln!(std::io::stderr(), "{cause}")?,
            result => return result,
        }
    }
    attempt().await
}

pub async fn init(path: &Path) -> Result<(), Failure> {
    if path.exists() {
        return Err(format!(
            "{} exists already; move it away, or name another file with --config",
            path.display()
        )
        .into());
    }
    let (account, api) = persist(async || {
        let homeserver = ask("The bot's homeserver, such as example.org", false)?;
        address(&homeserver).ok_or("that is not a server name or URL")?;
        let account = Account {
            homeserver,
            access_token: None,
            password: None,
            recovery_key: None,
            request_timeout: REQUEST_TIMEOUT,
        };
        let api = reach(&account, None).await?;
        Ok((account, api))
    })
    .await?;
    let (account, me) = persist(async || {
        let account = match ask("The bot's user name, or nothing to use an access token", false)? {
            user if user.is_empty() => Account {
                access_token: Some(Secret::new(ask("Access token", true)?.trim())),
                ..account.clone()
            },
            user => Account {
                password: Some((user, Secret::new(ask("Password", true)?))),
                ..account.clone()
            },
        };
        Ok((account.clone(), api.verify(&account).await?))
    })
    .await?;
    let management = persist(async || {
        let answer = ask("Your own user ID, or a management room that the bot is invited to", false)?;
        match Reference::parse(&answer) {
            Some(Reference::User(user)) if user == me => Err("that is the bot's own account; give the one that you chat with".into()),
            Some(Reference::User(user)) => Ok(("manager", user.to_string())),
            Some(Reference::Room(_)) => Ok(("management_room", answer)),
            _ => Err("that is not a user ID such as @you:example.org, or a room such as #mods:example.org".into()),
        }
    })
    .await?;

    let mut keys = vec![("homeserver", account.homeserver.clone())];
    keys.extend(account.access_token.map(|token| ("access_token", token.expose().to_owned())));
    keys.extend(
        account.password.into_iter().flat_map(|(user, password)| {
            [("user", user), ("password", password.expose().to_owned())]
        }),
    );
    keys.push(management);
    let text: String = keys
        .into_iter()
        .map(|(key, value)| format!("{key} = {}\n", toml::Value::from(value)))
        .collect();
    let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    folder
        .and_then(|()| write_private(path, text.as_bytes()))
        .map_err(|cause| format!("cannot write {} ({cause})", path.display()))?;
    print(&format!(
        "Logged in as {me}, and wrote {0}. Start the bot with: svalinn run --config {0}",
        path.display()
    ))
}
