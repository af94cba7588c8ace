//! All that the moderators read: messages, questions, problems, and what came of each change.
//!
//! Features hand the desk what they have to say. It asks none of them anything.

mod held;
mod outbox;
mod outcomes;
mod pings;
mod problems;
mod prompts;
mod state;

use std::rc::Rc;
use std::time::Duration;

use tokio::task::spawn_local;

use super::act::Act;
use super::view::{Change, View};

pub use outbox::Letter;
pub use pings::Matter;
pub use prompts::{Answer, Choice, Pick, Prompt};
pub use state::{Desk, RoomStatus};

impl Desk {
    pub fn new(view: &Rc<View>, act: &Act) -> Self {
        let desk = Self { view: view.clone(), act: act.clone(), state: Rc::default() };
        let listener = desk.clone();
        view.listen(move |change| listener.hear(change));
        desk
    }

    fn hear(&self, change: &Change) {
        match *change {
            Change::Ready => {
                self.recall_told();
                let desk = self.clone();
                spawn_local(async move {
                    let review = desk.state.review.drive(async || desk.review());
                    let report = desk.state.report.drive(async || desk.report_if_due());
                    tokio::join!(biased; desk.deliver(), review, report)
                });
            }
            Change::Event(_) | Change::Checkpoint => return,
            Change::Rules { changes, are_old, .. } => self.note_rules(changes, are_old),
            Change::Settled => self.state.report.soon(),
            Change::Tidy(now) => self.tidy_prompts(now),
            _ => {}
        }
        self.state.review.after(Duration::from_millis(500));
    }
}
