use futures_util::future::join_all;
use tokio::time::sleep;

use super::Purpose::*;
use super::*;

fn turns(width: usize) -> Turns {
    Turns::new(width, Duration::from_secs(20))
}

/// Queues these writes, each taking 100 ms, and returns them with the time at which they went.
async fn run(turns: &Turns, writes: &[Purpose]) -> Vec<(Purpose, u128)> {
    let (began, order) = (Instant::now(), RefCell::new(Vec::new()));
    join_all(writes.iter().map(async |purpose| {
        let ticket = Ticket::new(*purpose);
        let _permit = turns.enter(&ticket).await;
        order.borrow_mut().push((*purpose, began.elapsed().as_millis()));
        sleep(Duration::from_millis(100)).await;
        turns.passed(&ticket, Duration::from_millis(100), true);
    }))
    .await;
    order.into_inner()
}

#[tokio::test(start_paused = true)]
async fn after_a_429_writes_wait_then_go_singly_by_urgency() {
    let turns = turns(4);
    turns.pause(Duration::from_secs(1));
    let order = run(&turns, &[Summary, Redaction, Ban, Acl, Kick, Lockdown]).await;
    assert_eq!(
        order,
        [
            (Lockdown, 1000),
            (Kick, 1100),
            (Acl, 1200),
            (Ban, 1300),
            (Redaction, 1400),
            (Summary, 1500)
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn summaries_take_few_of_the_places() {
    let at_once = async |purpose| {
        run(&turns(16), &[purpose; 20]).await.iter().filter(|(_, at)| *at == 0).count()
    };
    assert_eq!((at_once(Acl).await, at_once(Summary).await), (16, SUMMARIES_AT_ONCE));
}

#[tokio::test(start_paused = true)]
async fn a_reply_does_not_wait_for_a_sweep() {
    assert_eq!(run(&turns(1), &[Acl, Acl, Reply]).await, [(Acl, 0), (Reply, 0), (Acl, 100)]);
}

#[tokio::test(start_paused = true)]
async fn after_a_kick_a_sweep_starts_narrow_and_leaves_the_rest_to_others() {
    let order =
        run(&turns(16), &[vec![Kick, Summary, Redaction, Ban, Reply], vec![Acl; 16]].concat())
            .await;
    let at_once: Vec<_> = order.iter().filter(|(_, at)| *at == 0).map(|write| write.0).collect();
    assert_eq!(at_once, [Kick, Acl, Acl, Acl, Acl, Ban, Reply, Redaction]);
}

#[tokio::test(start_paused = true)]
async fn hanging_rooms_hold_a_narrow_sweep_back_only_briefly() {
    let turns = turns(16);
    run(&turns, &[Kick]).await;
    let _hanging =
        join_all([Acl; 4].map(async |purpose| turns.enter(&Ticket::new(purpose)).await)).await;
    assert_eq!(run(&turns, &[Acl, Ban]).await, [(Ban, 0), (Acl, 3100)]);
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_not_starved() {
    let turns = turns(1);
    turns.pause(Duration::from_millis(1));
    let order = run(&turns, &[vec![Reply], vec![Kick; 50]].concat()).await;
    assert_eq!(
        order.iter().position(|(purpose, _)| *purpose == Reply),
        Some(MAX_OVERTAKEN as usize)
    );
}

#[tokio::test(start_paused = true)]
async fn urgent_work_holds_a_sweep_back_for_a_second_at_most() {
    let turns = turns(2);
    let _urgent_only = turns.urgent_only();
    assert_eq!(
        run(&turns, &[Acl, Acl, Acl, Kick]).await,
        [(Kick, 0), (Acl, 1000), (Acl, 1000), (Acl, 1100)]
    );
}
