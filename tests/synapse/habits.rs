//! Makes Synapse behave as Continuwuity and Tuwunel are known to, all habits at once.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use crate::proxy::{Request, Treat, intercept};
use crate::world::{ACL, World};

/// Marks the token that follows an empty page.
const AGAIN: &str = "again~";

#[derive(Default)]
pub struct Habits {
    first_acl_sent: AtomicBool,
    first_acl_stored: AtomicBool,
    /// ACLs that came before the first one was stored. Such a server may lose them.
    pub racing_acls: AtomicUsize,
    /// Everyone whose membership came in the state of a first sync.
    pub synced_members: Mutex<Vec<Value>>,
}

pub fn imitate(world: &mut World) -> Arc<Habits> {
    let habits = Arc::new(Habits::default());
    let shared = habits.clone();
    intercept(world, move |request| match request.clone() {
        it if it.is("GET", "/messages") => page(it),
        it if it.is("GET", "/sync") => sync(it, shared.clone()),
        it if it.is("PUT", ACL) => acl(&it, shared.clone()),
        _ => Treat::Pass,
    });
    habits
}

fn edit_filter(request: &mut Request, edit: impl FnOnce(&mut Value)) {
    let Some(mut filter) = request.query("filter").and_then(|it| it.parse().ok()) else { return };
    edit(&mut filter);
    request.set_query("filter", Some(&filter.to_string()));
}

/// Every other page is empty. The rest hold 100 events at most, run past `to`, and have no `prev_events`.
fn page(mut request: Request) -> Treat {
    let from = request.query("from").unwrap_or_default();
    let Some(real) = from.strip_prefix(AGAIN) else {
        return Treat::Json(
            200,
            json!({"chunk": [], "start": from, "end": format!("{AGAIN}{from}")}),
        );
    };
    let limit = request.query("limit").map_or(10, |limit| limit.parse().unwrap()).min(100u32);
    request.set_query("from", Some(real).filter(|real| !real.is_empty()));
    request.set_query("limit", Some(&limit.to_string()));
    request.set_query("to", None);
    edit_filter(&mut request, |filter| _ = filter.as_object_mut().unwrap().remove("event_format"));
    Treat::Instead(request, Box::new(drop_previous_content))
}

/// Quiet rooms are left out after a `since`, the filter's state types count for nothing, and
/// `full_state` turns lazy loading off.
fn sync(mut request: Request, habits: Arc<Habits>) -> Treat {
    let (is_first, is_full) =
        (request.query("since").is_none(), request.query("full_state").is_some());
    request.set_query("full_state", None);
    edit_filter(&mut request, |filter| {
        let is_lazy = filter["room"]["state"]["lazy_load_members"] == true && !is_full;
        filter["room"]["state"] = json!({"lazy_load_members": is_lazy});
    });
    let note = move |reply: &mut Value| {
        drop_previous_content(reply);
        let rooms = reply["rooms"]["join"].as_object().into_iter().flat_map(|rooms| rooms.values());
        let state = rooms.filter_map(|room| room["state"]["events"].as_array()).flatten();
        let members = state.filter(|event| is_first && event["type"] == "m.room.member");
        habits.synced_members.lock().unwrap().extend(members.map(|it| it["state_key"].clone()));
    };
    Treat::Instead(request, Box::new(note))
}

fn drop_previous_content(reply: &mut Value) {
    match reply {
        Value::Array(items) => items.iter_mut().for_each(drop_previous_content),
        Value::Object(fields) => {
            fields.remove("prev_content");
            fields.values_mut().for_each(drop_previous_content);
        }
        _ => {}
    }
}

fn acl(request: &Request, habits: Arc<Habits>) -> Treat {
    let mut entries =
        ["allow", "deny"].into_iter().filter_map(|key| request.body[key].as_array()).flatten();
    if entries.any(|entry| !entry.is_string()) {
        return Treat::Json(400, json!({"errcode": "M_BAD_JSON", "error": "invalid type"}));
    }
    if !habits.first_acl_sent.swap(true, SeqCst) {
        // A slow first write leaves a second one time to race it.
        std::thread::sleep(Duration::from_millis(500));
        return Treat::Rewrite(Box::new(move |_| habits.first_acl_stored.store(true, SeqCst)));
    }
    habits.racing_acls.fetch_add(usize::from(!habits.first_acl_stored.load(SeqCst)), SeqCst);
    Treat::Pass
}
