//! `svalinn policy-server off`: steps out of every room, for a bot that will not start.

use std::rc::Rc;
use std::sync::Arc;

use ruma::RoomId;

use super::{Failure, print};
use crate::config::Config;
use crate::engine::Monitor;
use crate::engine::act::{Purpose, Writer};
use crate::listener::signer;
use crate::matrix::{Error, Session, Write, connect, events_in};
use crate::render::count;
use crate::store::{Store, StoreError};
use crate::values::event::{Object, kind};
use crate::verdict::post::{Holder, holder};

pub async fn off(config: &Config) -> Result<(), Failure> {
    let (own, spare) = (config.own_dir(), tempfile::tempdir());
    let store = Store::open(&own);
    let folder = match &store {
        Ok(_) => &own,
        Err(StoreError::InUse(_)) => {
            return Err(
                "the bot is running; stop it, or tell it `!svalinn policy-server off all`".into()
            );
        }
        // The data folder may be why it will not start.
        Err(cause) => spare.as_ref().map_err(|_| cause.to_string())?.path(),
    };
    let key = signer::load(&own).ok().map(|key| signer::public_key(&key));
    let session = Rc::new(connect(&config.account, folder).await?);
    let monitor = Arc::new(Monitor::new(config.account.request_timeout));
    let writer = Writer::new(session.clone(), monitor, 1, false);
    let (mut done, mut failed) = (0, 0);
    for room in session.api.joined_rooms().await? {
        let blank = Write::Policy { room: room.clone(), content: Object::default() };
        let result = match names_the_bot(&session, &room, key.as_deref()).await {
            Ok(false) => continue,
            Ok(true) => writer.write(Purpose::StepOut, blank).await.map(drop),
            Err(cause) => Err(cause),
        };
        *if result.is_ok() { &mut done } else { &mut failed } += 1;
        print(&format!("{room}: {}", result.map_or_else(|it| it.to_string(), |()| "out".into())))?;
    }
    if failed > 0 {
        let rooms = count(failed, "room").plain();
        return Err(format!("it may still be in {rooms}; try again, or have an admin there set m.room.policy to {{}}").into());
    }
    print(&format!(
        "Took the policy server out of {}. It returns when the bot starts with policy_server on.",
        count(done, "room").plain()
    ))
}

async fn names_the_bot(session: &Session, room: &RoomId, key: Option<&str>) -> Result<bool, Error> {
    let content = session.api.state_content(room, kind::POLICY, "").await?.unwrap_or_default();
    Ok(match holder(&content, true, &session.user, key) {
        Holder::Bot => true,
        // Only the whole state tells who wrote it.
        Holder::Stale => events_in(&session.api.state(room).await?)?
            .any(|event| event.is_state(kind::POLICY) && event.sender == session.user),
        Holder::Nobody | Holder::Other(_) => false,
    })
}
