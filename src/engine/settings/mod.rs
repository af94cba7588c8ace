//! The one path by which settings, protected rooms and watched lists change: the bot's account data.

mod keeper;
mod watched;

use std::rc::Rc;

use tokio::task::spawn_local;

use super::act::Act;
use super::desk::Desk;
use super::view::{Change, SettingsPen, View};

pub use keeper::{Keeper, SaveError};

impl Keeper {
    pub fn new(view: &Rc<View>, act: &Act, desk: &Desk, pen: SettingsPen) -> Self {
        let (act, desk, pen) = (act.clone(), desk.clone(), Rc::new(pen));
        let keeper = Self { view: view.clone(), act, desk, pen, state: Rc::default() };
        let listener = keeper.clone();
        view.listen(move |change| match change {
            Change::Ready => {
                let keeper = listener.clone();
                spawn_local(async move {
                    let keep_up = keeper.state.behind.drive(async || keeper.keep_up().await);
                    let retry =
                        keeper.state.unresolved.drive(async || keeper.retry_unresolved().await);
                    tokio::join!(biased; keep_up, retry)
                });
            }
            Change::State(_) | Change::Settings { .. } => listener.state.behind.soon(),
            _ => {}
        });
        keeper
    }
}
