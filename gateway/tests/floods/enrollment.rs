//! The endpoints that take requests from anyone.

use serde_json::json;

use crate::enrollment::steps::{
    Token, assert_asks_to_wait, csr, identity, new_key, post_json, start_request,
};
use crate::floods::siege::{BALANCED, FEW_DESCRIPTORS, Siege};
use crate::kit::{Client, Reply, proxy_line};

fn from(siege: &Siege, host: usize) -> Client {
    siege.anonymous().behind(&proxy_line(&format!("198.51.100.{host}")))
}

#[test]
fn wrong_tokens_are_slowed_down_and_hold_up_no_good_one() {
    let siege = Siege::start(FEW_DESCRIPTORS, BALANCED);
    let (token, key) = (Token::mint(&siege, ""), new_key());
    let written = siege.metric("drawbridge_audit_head");
    let mut connection = from(&siege, 1).connect();
    let request = csr(&key);
    let mut redeem = |secret: &str| {
        let request = json!({ "enrollment_token": secret, "agent_handle": "new", "csr": request });
        connection.send(post_json("/v1/enroll", request))
    };
    let wrong = format!("{}AAAAAAAA", &token.secret[..token.secret.len() - 8]);
    let replies: Vec<_> = siege.during(|| (0..500).map(|_| redeem(&wrong)).collect());
    assert!(replies.iter().all(|reply| (400..500).contains(&reply.status)));
    assert_asks_to_wait(replies.iter().rfind(|reply| reply.status == 429).unwrap());
    assert_eq!(siege.metric("drawbridge_audit_head"), written);

    let enrolled = identity(&redeem(&token.secret), &key);
    from(&siege, 1).presenting(&enrolled).get("/mcp").is_ok();
    siege.holds();
}

#[test]
fn requests_for_approval_are_bounded_for_each_address_and_in_all() {
    let settings = format!("{BALANCED}\napproval = {{ starts_per_minute = 2, max_pending = 20 }}");
    let siege = Siege::start(FEW_DESCRIPTORS, &settings);
    let start = |host| -> Reply {
        from(&siege, host).send(post_json("/v1/enrollment/start", start_request(&new_key())))
    };
    let (taken, refused): (Vec<_>, Vec<_>) =
        (0..30).map(|_| start(0)).partition(|reply| reply.status == 201);
    assert!((2..5).contains(&taken.len()));
    refused.iter().for_each(assert_asks_to_wait);

    let replies: Vec<_> = siege.during(|| (1..60).map(start).collect());
    assert_asks_to_wait(replies.last().unwrap());
    assert_eq!(siege.json("enrollments list").as_array().unwrap().len(), 20);
    siege.holds();
}
