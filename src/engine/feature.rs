//! What a feature is given, and what it has to be.

use std::rc::Rc;

use tokio::task::spawn_local;

use super::act::Act;
use super::desk::Desk;
use super::settings::Keeper;
use super::view::{Alarm, Change, View};

pub trait Role: Sized + 'static {
    /// Must not wait. Longer work goes into a task, or is left to `wake`.
    fn hear(_bot: &Feature<Self>, _change: &Change) {}

    /// Runs once the bot is ready, and then whenever the feature's alarm rings.
    async fn wake(_bot: &Feature<Self>) {}
}

/// A feature's own state, with the wings below it. None of them leads to another feature, or can
/// change a room or rule in the world.
pub struct Feature<S> {
    view: Rc<View>,
    pub act: Act,
    pub desk: Desk,
    pub settings: Keeper,
    pub alarm: Rc<Alarm>,
    pub state: Rc<S>,
}

pub type Handles = Feature<()>;

impl Handles {
    pub fn new(view: Rc<View>, act: Act, desk: Desk, settings: Keeper) -> Self {
        Self { view, act, desk, settings, alarm: Rc::default(), state: Rc::default() }
    }

    pub fn add<S: Role>(&self, state: S) -> Feature<S> {
        let Self { view, act, desk, settings, .. } = self.clone();
        let feature =
            Feature { view, act, desk, settings, alarm: Rc::default(), state: Rc::new(state) };
        let bot = feature.clone();
        self.listen(move |change| {
            if matches!(change, Change::Ready) {
                let bot = bot.clone();
                spawn_local(async move { bot.alarm.drive(async || S::wake(&bot).await).await });
            }
            S::hear(&bot, change);
        });
        feature
    }
}

impl<S> Clone for Feature<S> {
    fn clone(&self) -> Self {
        let (view, act, desk) = (self.view.clone(), self.act.clone(), self.desk.clone());
        let (alarm, state) = (self.alarm.clone(), self.state.clone());
        Self { view, act, desk, settings: self.settings.clone(), alarm, state }
    }
}

impl<S> std::ops::Deref for Feature<S> {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}
