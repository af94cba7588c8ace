//! The wing's handle, and the bot's own settings.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::engine::act::Act;
use crate::engine::desk::Desk;
use crate::engine::stop::Stop;
use crate::engine::view::{Alarm, Change, SettingsPen, View};
use crate::matrix::{Error, Write};
use crate::news::problem::Problem;
use crate::settings::Settings;
use crate::settings::shards::{self, Unreadable};
use crate::values::time::{MINUTE, Timestamp};

#[derive(Debug, thiserror::Error)]
pub enum SaveError {
    #[error("{0}")]
    Damaged(String),
    #[error(transparent)]
    Homeserver(#[from] Error),
}

#[derive(Clone)]
pub struct Keeper {
    pub(super) view: Rc<View>,
    pub(super) act: Act,
    pub(super) desk: Desk,
    pub(super) pen: Rc<SettingsPen>,
    pub(super) state: Rc<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Account data is read, changed and written back, one change at a time.
    pub turn: Mutex<()>,
    shards: RefCell<Vec<Value>>,
    /// Why the bot's own settings could not be read.
    pub damage: RefCell<Option<String>>,
    pub problems: RefCell<Vec<Problem>>,
    /// The names in Mjolnir's `enabled_protections`.
    pub enabled: RefCell<Vec<String>>,
    /// When `keep_up` last failed.
    fell_behind: Cell<Timestamp>,
    pub behind: Alarm,
    pub unresolved: Alarm,
}

impl Keeper {
    pub(super) async fn get(&self, kind: &str) -> Result<Value, Error> {
        self.view.api().account_data(&self.view.me, kind).await
    }

    pub(super) async fn put(&self, kind: &str, content: Value) -> Result<(), Error> {
        self.act.writer.call(Write::AccountData { kind: kind.to_owned(), content }).await.map(drop)
    }

    pub async fn load(&self) -> Result<(), Stop> {
        let reads = stream::iter(0..shards::COUNT)
            .map(async |shard| self.get(&shards::event_type(shard)).await);
        let stored: Vec<Value> = reads.buffered(4).try_collect().await?;
        let (settings, fault) = shards::join(&stored);
        if let Some(newer @ Unreadable::Newer(_)) = fault {
            return Err(newer.into());
        }
        let damage = fault.map(|fault| fault.to_string());
        self.desk.set_problems("settings", damage.iter().cloned().map(Problem::Settings).collect());
        self.state.damage.replace(damage);
        self.state.shards.replace(stored);
        self.pen.replace(settings);
        Ok(())
    }

    /// Stores what the bot has settled by itself: lists' shortcodes, and who may be a stranger.
    pub async fn keep_up(&self) {
        let (pins, vetting) = (self.view.world().unpinned(), self.view.world().vetting.clone());
        let is_stored =
            vetting.as_ref() == self.view.world().settings.vetting.get(&self.view.management);
        let rested = self.state.fell_behind.get() + MINUTE / 4;
        if pins.is_empty() && is_stored {
            return;
        } else if rested > Timestamp::now() {
            return self.state.behind.at(rested);
        }
        let saved = self.change(|settings| {
            for (list, shortcode) in pins {
                let list = settings.list_mut(&list);
                (list.pinned, list.shortcode) = (true, list.shortcode.take().or(shortcode));
            }
            settings.vetting =
                vetting.map(|it| (self.view.management.clone(), it)).into_iter().collect();
        });
        if saved.await.is_err() {
            self.state.fell_behind.set(Timestamp::now());
            self.state.behind.soon();
        }
    }

    /// Changes the settings. The change takes effect only once the homeserver has it.
    pub async fn change(&self, edit: impl FnOnce(&mut Settings)) -> Result<(), SaveError> {
        let _turn = self.state.turn.lock().await;
        if let Some(damage) = self.state.damage.borrow().clone() {
            return Err(SaveError::Damaged(damage));
        }
        let mut wanted = self.view.world().settings.clone();
        edit(&mut wanted);
        let mut result = Ok(());
        for (index, shard) in shards::split(&wanted).into_iter().enumerate() {
            if result.is_ok() && self.state.shards.borrow()[index] != shard {
                result = self.put(&shards::event_type(index), shard.clone()).await;
                if result.is_ok() {
                    self.state.shards.borrow_mut()[index] = shard;
                }
            }
        }
        let now = if result.is_ok() { wanted } else { shards::join(&self.state.shards.borrow()).0 };
        let before = self.pen.replace(now.clone());
        self.view.announce(Change::Settings { replans: now.plans_differently_from(&before) });
        Ok(result?)
    }
}
