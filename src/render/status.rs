//! Overviews: `status`, `doctor`, rooms, lists and settings.

use std::time::Duration;

use ruma::RoomId;

use super::prevention::Prevention;
use super::{Line, Message, count, few, list, problem, room, say};
use crate::acl::MAX_CONTENT_BYTES;
use crate::news::problem::{Advice, Problem};
use crate::plan::World;
use crate::policy::{Kind, ListId};

/// What `status` needs beyond the world.
#[derive(Debug, Default)]
pub struct Status {
    pub problems: Vec<Problem>,
    pub held: usize,
    /// The cards of the abuse reports that nobody has taken up, oldest first.
    pub reports: Vec<ruma::OwnedEventId>,
    pub dry_run: bool,
    /// The bytes of the fullest ACL, and the most entries that any room leaves out.
    pub fullest: (usize, usize),
    pub backlog: usize,
    /// How long that will take at the present pace.
    pub backlog_takes: Option<Duration>,
    pub rate_limited: bool,
    pub protections: Vec<String>,
    pub prevention: Prevention,
}

pub fn fill(bytes: usize, left_out: usize) -> Line {
    let line = say!("{}% full", (bytes * 100).div_ceil(MAX_CONTENT_BYTES));
    if left_out == 0 { line } else { say!("{}, with {} more enforced on sight", line, left_out) }
}

pub fn coverage(world: &World) -> Line {
    let rules = world.policy.lists().values().map(|list| list.len()).sum();
    let (working, all) = (world.protected_rooms().count(), world.protected.len());
    let rooms = if working == all {
        count(all, "room")
    } else {
        say!("{} of {}", working, count(all, "room"))
    };
    say!(
        "Protecting {} with {} from {}.",
        rooms,
        count(rules, "rule"),
        count(world.policy.lists().len(), "list")
    )
}

/// How many entries of a list, or of all, are advice that Svalinn does not follow.
pub fn not_applied(world: &World, only: Option<&ListId>) -> Option<Line> {
    let is_in = |id: &ListId| only.is_none_or(|only| only == id);
    let lists = world.policy.lists().iter().filter(|(id, _)| is_in(id));
    let advice: usize = lists.map(|(_, list)| list.other_advice()).sum();
    let number = advice - world.unban_rules().iter().filter(|rule| is_in(&rule.list)).count();
    (number > 0).then(|| {
        say!("Not applied: {} (allow, unban or unknown).", count(number, "other recommendation"))
    })
}

pub fn first_steps(world: &World) -> Vec<Line> {
    let rooms = world
        .protected
        .is_empty()
        .then(|| say!("To protect a room, invite {} to it and give it level 100.", world.me));
    let lists = world.policy.lists().is_empty().then(|| say!("To follow a ban list: `!svalinn watch <list>`. To start your own: `!svalinn list create <shortcode>`."));
    rooms.into_iter().chain(lists).collect()
}

/// To whole minutes, once it is over two.
fn rounded(span: Duration) -> Duration {
    let seconds = span.as_secs();
    Duration::from_secs(if seconds > 120 { seconds.div_ceil(60) * 60 } else { seconds })
}

pub fn status(world: &World, status: &Status) -> Message {
    const SHOWN: usize = 3;
    let message = match status.problems.len() {
        0 if status.held == 0 && status.reports.is_empty() => {
            Message::from(say!("✅ Nothing needs attention.").strong())
        }
        0 => Message::default(),
        number => Message::from(say!("⚠️ {} to mend:", count(number, "problem")).strong())
            .list_of(
                status.problems.iter().take(SHOWN).map(|one| problem::problem(world, one)),
                number,
            )
            .lines((number > SHOWN).then(|| say!("`!svalinn doctor` lists them all."))),
    };
    let locked = world.settings.rooms.iter().filter(|(_, settings)| settings.lockdown.is_some());
    let locked: Vec<Line> = locked.map(|(id, _)| room(world, id)).collect();
    let facts = [
        Some(say!("Fullest ACL: {}", fill(status.fullest.0, status.fullest.1))),
        (status.backlog > 0).then(|| {
            say!(
                "Backlog: {}{}{}",
                count(status.backlog, "write"),
                status
                    .backlog_takes
                    .map_or_else(Line::default, |span| say!(", about {}", rounded(span))),
                if status.rate_limited { ", slowed by the homeserver's rate limit" } else { "" }
            )
        }),
        (!status.protections.is_empty())
            .then(|| say!("Protections: {}", status.protections.join(", "))),
        (!locked.is_empty()).then(|| say!("Locked down: {}", few(locked))),
        not_applied(world, None),
    ];
    let mistyped: Vec<_> = world
        .policy
        .lists()
        .iter()
        .flat_map(|(id, list)| list.mistyped().map(move |rule| (id, rule)))
        .collect();
    let left_out = mistyped.iter().take(8).map(|(id, (text, why))| match *text {
        "" => say!("In {}, an entity {}", list(world, id), why.to_string()),
        _ => say!("In {}, `{}` {}", list(world, id), text, why.to_string()),
    });
    message
        .lines((status.held > 0).then(|| {
            say!("⏸️ {} to make: `!svalinn held`", count(status.held, "decision")).strong()
        }))
        .lines(status.reports.first().zip(world.management.as_ref()).map(|(card, room)| {
            say!(
                "🚩 {} open, starting with {}.",
                count(status.reports.len(), "report"),
                super::event(world, room, card, "this one")
            )
            .strong()
        }))
        .lines(status.dry_run.then(|| say!("This is a dry run: nothing is enforced.").strong()))
        .line(coverage(world))
        .list(
            facts.into_iter().flatten().chain(super::prevention::facts(world, &status.prevention)),
        )
        .lines((!mistyped.is_empty()).then(|| say!("Left out of the lists ({}):", mistyped.len())))
        .list_of(left_out, mistyped.len())
        .lines(first_steps(world))
}

pub fn doctor(world: &World, problems: &[Problem], advice: &[Advice]) -> Message {
    Message::default()
        .lines(problems.is_empty().then(|| say!("✅ No problems.").strong()))
        .section(
            say!("⚠️ Problems").strong(),
            problems.iter().map(|one| problem::problem(world, one)),
        )
        .section(
            say!("Worth knowing").strong(),
            advice.iter().map(|one| problem::advice(world, one)),
        )
}

pub fn rooms(world: &World) -> Message {
    let item = |id: &RoomId| match world.rooms.get(id) {
        None => say!("{}: ⚠️ the bot is not in it, or cannot read it", room(world, id)),
        Some(state) => {
            say!("{}: {}.", room(world, id), count(state.members.joined().count(), "member"))
                .then(problem::promote(world, &crate::news::problem::missing_powers(world, state)))
        }
    };
    Message::from(coverage(world))
        .list(world.protected.iter().map(|id| item(id)))
        .lines(first_steps(world))
}

pub fn lists(world: &World) -> Message {
    let item = |(id, rules): (&ListId, &crate::policy::List)| {
        let access = if world.can_write(id, Kind::Server) { "writable" } else { "read-only" };
        say!(
            "{}: {}, {}, {}.",
            list(world, id),
            count(rules.len(), "rule"),
            access,
            origin(world, id)
        )
        .then(not_applied(world, Some(id)).unwrap_or_default())
    };
    Message::from(coverage(world)).list(world.policy.lists().iter().map(item))
}

fn origin(world: &World, id: &ListId) -> &'static str {
    match (world.settings.list(id).trusted, world.is_own(id)) {
        (true, _) => "trusted",
        (_, true) => "your own",
        (_, false) => "foreign",
    }
}

fn switch(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}

pub fn room_settings(world: &World, id: &RoomId) -> Line {
    let settings = world.settings.room(id);
    let summary = format!("{:?}", settings.summary).to_lowercase();
    let gate = settings
        .gate
        .as_ref()
        .map_or("", |gate| if gate.kick { ", gate kick" } else { ", gate report" });
    say!(
        "{}: acl {}, kicks {}, summary {}{}",
        room(world, id),
        switch(world.manages_acl(id)),
        switch(settings.kicks),
        summary,
        gate
    )
}

pub fn list_settings(world: &World, id: &ListId) -> Line {
    let settings = world.settings.list(id);
    let rooms = settings
        .rooms
        .as_ref()
        .map_or_else(|| say!("all"), |rooms| few(rooms.iter().map(|id| room(world, id))));
    let rules = settings.only.map_or("all", Kind::name);
    say!(
        "{} ({}): report-only {}, rules {}, rooms {}",
        list(world, id),
        origin(world, id),
        switch(settings.report_only),
        rules,
        rooms
    )
}
