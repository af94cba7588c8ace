//! Logins that need a person: OAuth, and the first one, whose recovery key is shown.

use super::terminal::{ask, say};
use super::{Failure, backup, print};
use crate::config::Config;
use crate::matrix::{Errand, Grant, OAuth, Server, Trust, adopt};

pub async fn by_oauth(oauth: OAuth) -> Result<Grant, Failure> {
    const WHO: &str = "log in there as the bot, not as yourself";
    let person = |errand| match errand {
        Errand::Confirm { page, code } => {
            say(&format!("Open {page} and {WHO}. The code is {code}. Waiting for that."))?;
            Ok(String::new())
        }
        Errand::Fetch { page } => {
            say(&format!("Open {page} and {WHO}. It ends at a page that does not load."))?;
            ask("That page's address", false)
        }
    };
    Ok(Box::pin(oauth.log_in(|errand| person(errand).map_err(|it: Failure| it.to_string())))
        .await?)
}

/// Saves a login in the data folder, and gets its device verified.
pub async fn keep(config: &Config, server: Server, grant: Grant) -> Result<(), Failure> {
    let store = backup::open(&config.own_dir())?;
    let session = adopt(&config.account, store.folder(), server, grant).await?;
    let Some(crypto) = session.crypto() else {
        return say(
            "This device's encryption keys are with another program, so the bot cannot use encrypted rooms.",
        );
    };
    match Box::pin(crypto.verify(&config.account)).await {
        Ok(Trust::Verified(None)) => Ok(()),
        Ok(Trust::Verified(Some(key))) => print(&format!(
            "The bot's recovery key is shown only this once:\n\n    {}\n\nKeep a copy. If the data folder is ever lost, put it in recovery_key.",
            key.expose()
        )),
        Ok(Trust::Unverified { .. }) => {
            say("The bot's device is not verified. Once it runs, its doctor command has the fix.")
        }
        Err(cause) => say(&format!(
            "The bot's device is not verified yet ({cause}). The bot tries again when it runs."
        )),
    }
}

/// `svalinn login`
pub async fn again(config: &Config) -> Result<(), Failure> {
    if !config.account.oauth {
        return Err("this config logs in by itself; set oauth = true in it to use OAuth".into());
    }
    // Better to hear that the bot is running now than after the trip to the browser.
    drop(backup::open(&config.own_dir())?);
    let server = Server::reach(&config.account, None).await?;
    let oauth = OAuth::of(&server)
        .await
        .ok_or("that homeserver offers no OAuth login; set user and password")?;
    let grant = by_oauth(oauth).await?;
    let user = grant.user.clone();
    keep(config, server, grant).await?;
    print(&format!("Logged in as {user}."))
}
