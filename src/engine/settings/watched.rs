//! Protected rooms, watched lists and protections, in the arrays that Mjolnir keeps them in.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ruma::OwnedRoomId;
use serde_json::json;
use tracing::warn;

use super::keeper::{Keeper, SaveError};
use crate::engine::view::{Change, Watched};
use crate::matrix::Error;
use crate::news::problem::Problem;
use crate::settings::mjolnir::{self, Array, PROTECTED_ROOMS, PROTECTIONS, WATCHED_LISTS};
use crate::values::reference::RoomRef;
use crate::values::time::MINUTE;

const RESOLVE_WITHIN: Duration = Duration::from_secs(10);

/// The rooms in one of Mjolnir's arrays.
#[derive(Default)]
struct Reading {
    rooms: BTreeMap<OwnedRoomId, RoomRef>,
    /// There may be more than these.
    incomplete: bool,
    problems: Vec<Problem>,
}

impl Keeper {
    pub fn enabled_protections(&self) -> Vec<String> {
        self.state.enabled.borrow().clone()
    }

    /// Edits one of Mjolnir's arrays, and takes up the result.
    pub async fn edit(
        &self,
        array: Array,
        remove: impl Fn(&str) -> bool,
        add: &[String],
    ) -> Result<(), SaveError> {
        let _turn = self.state.turn.lock().await;
        self.write_edit(array, remove, add).await?;
        Ok(self.take_up().await?)
    }

    async fn write_edit(
        &self,
        array: Array,
        remove: impl Fn(&str) -> bool,
        add: &[String],
    ) -> Result<(), SaveError> {
        let before = self.get(array.event_type).await?;
        let after = array
            .edit(&before, remove, add)
            .map_err(|damage| SaveError::Damaged(damage.to_string()))?;
        if after != before {
            self.put(array.event_type, after).await?;
        }
        Ok(())
    }

    /// Removes a stored reference that leads to no room, be it a room's or a list's. Returns whether
    /// it was one.
    pub async fn forget_unresolved(&self, text: &str) -> Result<bool, SaveError> {
        if !self.is_unresolved(text) {
            return Ok(false);
        }
        for array in [PROTECTED_ROOMS, WATCHED_LISTS] {
            self.edit(array, |stored| RoomRef::are_same(stored, text), &[]).await?;
        }
        Ok(true)
    }

    fn is_unresolved(&self, text: &str) -> bool {
        self.state
        .problems
        .borrow()
        .iter()
        .any(|problem| matches!(problem, Problem::Unresolved(stored, _) if RoomRef::are_same(stored, text)))
    }

    pub async fn refresh(&self) -> Result<(), Error> {
        let _turn = self.state.turn.lock().await;
        self.take_up().await
    }

    pub(super) async fn retry_unresolved(&self) {
        let unresolved = self
            .state
            .problems
            .borrow()
            .iter()
            .any(|problem| matches!(problem, Problem::Unresolved(..)));
        if unresolved && let Err(cause) = self.refresh().await {
            warn!(%cause, "could not read the account data");
            self.state.unresolved.after(MINUTE);
        }
    }

    /// Aliases are resolved and written back by ID, since whoever owns an alias can move it.
    async fn read_rooms(&self, array: Array) -> Result<Reading, Error> {
        let texts = match array.read(&self.get(array.event_type).await?) {
            Ok(texts) => texts,
            Err(damage) => {
                return Ok(Reading {
                    incomplete: true,
                    problems: vec![Problem::Settings(damage.to_string())],
                    ..Reading::default()
                });
            }
        };
        let resolve = async |text: String| {
            let Some(room) = RoomRef::parse(&text) else { return (text, None) };
            let late = Err(Error::Unavailable("its server is slow to answer".to_owned()));
            (
                text,
                Some((
                    tokio::time::timeout(RESOLVE_WITHIN, self.view.api().resolve(&room))
                        .await
                        .unwrap_or(late),
                    room.id().is_none(),
                )),
            )
        };
        let mut reading = Reading::default();
        for (text, found) in stream::iter(texts).map(resolve).buffered(16).collect::<Vec<_>>().await
        {
            match found {
                Some((Ok((id, room)), was_alias)) => {
                    let by_id = if array == WATCHED_LISTS { room.link() } else { id.to_string() };
                    if was_alias
                        && let Err(cause) =
                            self.write_edit(array, |other| other == text, &[by_id]).await
                    {
                        warn!(%cause, "could not store a room by its ID");
                    }
                    reading.rooms.insert(id, room);
                }
                Some((Err(cause), _)) => {
                    reading.incomplete = true;
                    reading.problems.push(Problem::Unresolved(text, cause.to_string()));
                }
                None => reading
                    .problems
                    .push(Problem::Unresolved(text, "it is no room ID, alias or link".to_owned())),
            }
        }
        Ok(reading)
    }

    async fn take_up(&self) -> Result<(), Error> {
        let (rooms, lists) =
            (self.read_rooms(PROTECTED_ROOMS).await?, self.read_rooms(WATCHED_LISTS).await?);
        let enabled = PROTECTIONS.read(&self.get(PROTECTIONS.event_type).await?);
        let damage = enabled.as_ref().err().map(|damage| Problem::Settings(damage.to_string()));
        let problems: Vec<_> =
            rooms.problems.into_iter().chain(lists.problems).chain(damage).collect();
        if !problems.is_empty() {
            self.state.unresolved.after(MINUTE);
        }
        self.desk.set_problems("account data", problems.clone());
        self.state.problems.replace(problems);
        if let Ok(enabled) = enabled {
            self.state.enabled.replace(enabled);
        }
        let protected = match rooms.incomplete && rooms.rooms.is_empty() {
            true => self.view.world().protected.clone(),
            false => rooms.rooms.into_keys().collect(),
        };
        let incomplete = lists.incomplete || self.state.damage.borrow().is_some();
        let watched = Watched {
            protected,
            lists: lists.rooms,
            lists_incomplete: lists.incomplete,
            incomplete,
        };
        self.view.announce(Change::Watched(&watched));
        self.view.announce(Change::Settings { replans: false });
        Ok(())
    }

    pub async fn default_list(&self) -> Result<Option<String>, Error> {
        Ok(self.get(mjolnir::DEFAULT_LIST).await?["shortcode"].as_str().map(str::to_owned))
    }

    pub async fn set_default_list(&self, shortcode: &str) -> Result<(), Error> {
        let mut content = self.get(mjolnir::DEFAULT_LIST).await?;
        if let Some(keys) = content.as_object_mut() {
            keys.insert("shortcode".to_owned(), json!(shortcode));
        }
        self.put(mjolnir::DEFAULT_LIST, content).await
    }
}
