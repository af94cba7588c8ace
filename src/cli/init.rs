//! `svalinn init`: asks, checks, and writes a config.

use std::path::Path;

use ruma::UserId;

use super::terminal::{ask, persist, say};
use super::{Failure, login, print};
use crate::config::{Account, Config, Origin, REQUEST_TIMEOUT, Secret};
use crate::matrix::{Api, Grant, OAuth, Server, address};
use crate::store::write_private;
use crate::values::reference::Reference;

type Keys = Vec<(&'static str, toml::Value)>;

/// The homeserver, and what to call it in the config.
async fn homeserver() -> Result<(Server, String), Failure> {
    let typed = ask("The bot's homeserver, such as example.org", false)?;
    let user = <&UserId>::try_from(typed.as_str()).ok();
    let homeserver = user.map_or(typed.as_str(), |user| user.server_name().as_str()).to_owned();
    let (url, is_name) = address(&homeserver).ok_or("that is not a server name or URL")?;
    let account = |homeserver: &str| Account {
        homeserver: homeserver.to_owned(),
        access_token: None,
        password: None,
        oauth: false,
        recovery_key: None,
        request_timeout: REQUEST_TIMEOUT,
    };
    // A web client may be served by the homeserver itself, under a path of its own.
    let is_client = typed.contains("/#");
    let asked = if is_client { url.origin().ascii_serialization() } else { homeserver.clone() };
    let server = Server::reach(&account(&asked), None).await.map_err(|cause| match is_client {
        true => "that is the address of a web client, and no homeserver answers there; give the part of the bot's user ID after the colon".into(),
        false => Failure::from(cause),
    })?;
    let has_moved = !is_name && (is_client || *server.url() != url);
    let name = if has_moved { server.url().to_string() } else { homeserver };
    Ok((server, name))
}

async fn log_in(server: &Server) -> Result<(Grant, Keys), Failure> {
    if let Some(oauth) = OAuth::of(server).await {
        let answer = ask("This homeserver logs in by OAuth, in a browser. Use that? [Y/n]", false)?;
        match answer.to_lowercase().as_str() {
            "" | "y" | "yes" => {
                return Ok((login::by_oauth(oauth).await?, vec![("oauth", true.into())]));
            }
            "n" | "no" => {}
            _ => return Err("answer y or n".into()),
        }
    }
    let user = ask("The bot's user name, or nothing to use an access token", false)?;
    if user.is_empty() {
        say(
            "A token that is copied from a client expires, on some servers within minutes, and ends when that client logs out.",
        )?;
        let token = Secret::new(ask("Access token", true)?.trim());
        return Ok((
            server.check_token(&token).await?,
            vec![("access_token", token.expose().into())],
        ));
    }
    let user = if user.contains(':') { user } else { user.trim_start_matches('@').to_owned() };
    let login = (user, Secret::new(ask("Password", true)?));
    let keys = vec![("user", login.0.as_str().into()), ("password", login.1.expose().into())];
    Ok((server.log_in(&login, None).await?, keys))
}

/// A user or room in any form that a client shows, with the bot's server if it names none.
fn reference(answer: &str, me: &UserId) -> Option<Reference> {
    let from_client = ["/#/room/", "/#/user/"].iter().find_map(|mark| answer.split_once(mark));
    match from_client {
        Some((_, name)) => Reference::parse(&format!("https://matrix.to/#/{name}")),
        None if answer.starts_with(['@', '#']) && answer.len() > 1 && !answer.contains(':') => {
            Reference::parse(&format!("{answer}:{}", me.server_name()))
        }
        None => Reference::parse(answer),
    }
}

async fn management(api: &Api, me: &UserId) -> Result<(&'static str, toml::Value), Failure> {
    let answer = ask("Your own user ID, or a management room that the bot is invited to", false)?;
    match reference(&answer, me) {
        Some(Reference::User(user)) if user == me => {
            Err("that is the bot's own account; give the one that you chat with".into())
        }
        Some(Reference::User(user)) => {
            match api.has_profile(&user).await {
                Ok(true) => {}
                Ok(false) => {
                    return Err(format!("there is no user {user}; check the spelling").into());
                }
                Err(cause) if cause.has_status(403) => say(&format!(
                    "The homeserver will not say whether {user} exists. If no invitation comes, mend manager in the config."
                ))?,
                Err(cause) => {
                    return Err(format!(
                        "cannot find {user}: {cause}; check the part after the colon"
                    )
                    .into());
                }
            }
            Ok(("manager", user.as_str().into()))
        }
        Some(Reference::Room(room) | Reference::Event(room, _)) => {
            api.resolve(&room).await.map_err(|cause| format!("cannot find {room}: {cause}"))?;
            Ok((
                "management_room",
                if room.via.is_empty() { room.to_string() } else { room.link() }.into(),
            ))
        }
        None => Err(
            "that is not a user ID such as @you:example.org, or a room such as #mods:example.org"
                .into(),
        ),
    }
}

pub async fn init(path: &Path) -> Result<(), Failure> {
    let shown = path.display();
    if path.exists() {
        return Err(format!(
            "{shown} exists already; move it away, or name another file with --config"
        )
        .into());
    }
    let (server, name) = persist(homeserver).await?;
    let (grant, login) = persist(async || log_in(&server).await).await?;
    let (api, me) = (server.api_for(&grant), grant.user.clone());
    let finish = async {
        let management = persist(async || management(&api, &me).await).await?;
        let keys = [("homeserver", name.into())].into_iter().chain(login).chain([management]);
        let text: String = keys.map(|(key, value)| format!("{key} = {value}\n")).collect();
        let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
        folder
            .and_then(|()| write_private(path, text.as_bytes()))
            .map_err(|cause| format!("cannot write {shown} ({cause})"))?;
        let config = Config::load(&Origin {
            file: Some(path.to_owned()),
            bot: None,
            secret_files: Vec::new(),
        })?;
        login::keep(&config, server.clone(), grant.clone()).await
    };
    if let Err(cause) = finish.await {
        // Half a set-up would stand in the way of the next try.
        let _ = std::fs::remove_file(path);
        server.log_out(&grant).await;
        return Err(cause);
    }
    print(&format!(
        "Logged in as {me}, and wrote {shown}. Start the bot with: svalinn run --config {shown}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::{BOT, user};

    #[test]
    fn a_manager_or_room_is_taken_as_a_client_shows_it() {
        for (typed, meant) in [
            ("@me", "@me:home.example"),
            ("#mods", "#mods:home.example"),
            ("https://chat.example/#/user/@me:a.example", "@me:a.example"),
            ("https://chat.example/app/#/room/%23mods:a.example", "#mods:a.example"),
        ] {
            assert_eq!(reference(typed, &user(BOT)), Reference::parse(meant), "{typed}");
        }
        assert_eq!([reference("me", &user(BOT)), reference("@", &user(BOT))], [None, None]);
    }
}
