//! The samples' text. Each line break is dropped, with the indentation after it.

pub(super) struct Samples {
    pub(super) scheme: &'static str,
    /// Those besides the scheme's own, and its id header.
    pub(super) headers: &'static [(&'static str, &'static str)],
    pub(super) event_header: Option<&'static str>,
    /// What every body has. `$event` stands for the type, and `$members` for that event's text.
    pub(super) envelope: &'static str,
    pub(super) events: &'static [(&'static str, &'static str)],
}

pub(super) const SENDERS: [Samples; 5] = [ZEROXPAY, GITHUB, SHOPIFY, SLACK, STRIPE];

const ZEROXPAY: Samples = Samples {
    scheme: "0xpay-webhook",
    headers: &[],
    event_header: None,
    envelope: r#"{"id":"$uuid","kind":"$event","status":"Done","time":$millis,
        "merchantId":"sample-merchant","meta":"customer-7",$members}"#,
    events: &[
        (
            "Replenish",
            r#""ticker":"USDT","amount":"25.50","fee":"0.2","blockchain":"TRON","hash":"$sha",
            "block":71000001,"internal":false,"from":["TSampleSender"],"to":"TSampleDeposit""#,
        ),
        (
            "Withdraw",
            r#""ticker":"USDT","amount":"9","fee":"1","blockchain":"TRON","hash":"$sha",
            "block":71000002,"internal":false,"from":["TSampleWallet"],"to":"TSamplePayee",
            "localId":"payout-1""#,
        ),
        (
            "WithdrawBatch",
            r#""ticker":"UAH","amount":"900","fee":"9","paidAmount":"600","paidFee":"6",
            "failedAmount":"300","failedFee":"3","to":"4000000000000002","internal":false,
            "localId":"payout-2""#,
        ),
        (
            "Invoice",
            r#""ticker":"UAH","amount":"400","fee":"8","paidAmount":"400",
            "cardNumber":"4000000000000002","name":"Order 4","description":"Tea""#,
        ),
        (
            "CryptoInvoice",
            r#""ticker":"BTC","amount":"0.001","fee":"0.00001","paidAmount":"0.001",
            "baseTicker":"USDT","baseAmount":"60","price":"60000","paidPrice":"60100",
            "blockchain":"BITCOIN","address":"bc1qsample","expiredAt":$millis,"name":"Order 5",
            "description":"Coffee""#,
        ),
        (
            "Exchange",
            r#""fee":"6","spendTicker":"ETH","spendAmount":"2","targetTicker":"USDT",
            "targetAmount":"6000","price":"3000","pricePair":["ETH","USDT"],"localId":"swap-1""#,
        ),
        (
            "CryptoExchangeWithdraw",
            r#""ticker":"USDT","amount":"300","fee":"1","spendTicker":"ETH","spendAmount":"0.1",
            "price":"3000","pricePair":["ETH","USDT"],"exchangeFee":"0.4","exchanged":true,
            "blockchain":"TRON","address":"TSamplePayee","hash":"$sha","internal":false,
            "localId":"payout-3","causedBy":"fiat-invoice""#,
        ),
        (
            "FiatExchangeWithdraw",
            r#""ticker":"UAH","amount":"4000","fee":"40","spendTicker":"USDT","spendAmount":"100",
            "price":"40","pricePair":["USDT","UAH"],"exchangeFee":"0.4","exchanged":true,
            "paidAmount":"4000","paidFee":"40","failedAmount":"0","failedFee":"0",
            "to":"4000000000000002","localId":"payout-4","causedBy":"crypto-replenishment""#,
        ),
    ],
};

const GITHUB: Samples = Samples {
    scheme: "github",
    headers: &[("user-agent", "GitHub-Hookshot/sample"), ("x-github-hook-id", "1")],
    event_header: Some("x-github-event"),
    envelope: r#"{$members,"repository":{"id":1,"name":"shop","full_name":"acme/shop",
        "private":false,"default_branch":"main","owner":{"login":"acme","id":2}},
        "sender":{"login":"ann","id":3,"type":"User"}}"#,
    events: &[
        ("ping", r#""zen":"This is a sample.","hook_id":$number"#),
        (
            "push",
            r#""ref":"refs/heads/main","before":"1111111111111111111111111111111111111111",
            "after":"$sha","created":false,"deleted":false,"forced":false,"pusher":{"name":"ann"},
            "commits":[{"id":"$sha","message":"Add tea","timestamp":"$date","modified":["menu.md"]}],
            "head_commit":{"id":"$sha","message":"Add tea","timestamp":"$date"}"#,
        ),
        (
            "pull_request",
            r#""action":"opened","number":12,"pull_request":{"id":$number,"number":12,
            "state":"open","title":"Add tea","draft":false,"merged":false,"user":{"login":"ann"},
            "head":{"ref":"tea","sha":"$sha"},"base":{"ref":"main"},"created_at":"$date"}"#,
        ),
        (
            "issues",
            r#""action":"opened","issue":{"id":$number,"number":13,"state":"open",
            "title":"The menu has no tea","labels":[],"user":{"login":"ann"},"created_at":"$date"}"#,
        ),
        (
            "issue_comment",
            r#""action":"created","issue":{"number":13,"state":"open","title":"The menu has no tea"},
            "comment":{"id":$number,"body":"It has now.","user":{"login":"ann"},"created_at":"$date"}"#,
        ),
        (
            "release",
            r#""action":"published","release":{"id":$number,"tag_name":"v1.0.0","draft":false,
            "prerelease":false,"published_at":"$date"}"#,
        ),
        (
            "workflow_run",
            r#""action":"completed","workflow_run":{"id":$number,"name":"Tests","head_branch":"main",
            "head_sha":"$sha","status":"completed","conclusion":"success","updated_at":"$date"}"#,
        ),
    ],
};

macro_rules! order {
    ($status:literal) => {
        concat!(
            r##""name":"#1001","email":"ann@example.com","currency":"USD","total_price":"20.00",
            "line_items":[{"id":1,"title":"Tea","quantity":2,"price":"10.00","sku":"TEA"}],
            "customer":{"id":7},"test":true,"created_at":"$date","updated_at":"$date","##,
            $status
        )
    };
}

const SHOPIFY: Samples = Samples {
    scheme: "shopify",
    headers: &[
        ("x-shopify-shop-domain", "sample.myshopify.com"),
        ("x-shopify-api-version", "2023-01"),
    ],
    event_header: Some("x-shopify-topic"),
    envelope: r#"{"id":$number,$members}"#,
    events: &[
        ("orders/create", order!(r#""financial_status":"pending","cancelled_at":null"#)),
        ("orders/paid", order!(r#""financial_status":"paid","cancelled_at":null"#)),
        ("orders/cancelled", order!(r#""financial_status":"voided","cancelled_at":"$date""#)),
        (
            "refunds/create",
            r#""order_id":1001,"created_at":"$date","note":"The tin was dented.",
            "transactions":[{"kind":"refund","status":"success","amount":"10.00","currency":"USD"}]"#,
        ),
        (
            "products/update",
            r#""title":"Tea","handle":"tea","status":"active","updated_at":"$date",
            "variants":[{"id":1,"sku":"TEA","price":"10.00"}]"#,
        ),
        (
            "customers/create",
            r#""email":"ann@example.com","first_name":"Ann","last_name":"Sample","created_at":"$date""#,
        ),
        ("app/uninstalled", r#""name":"Sample","myshopify_domain":"sample.myshopify.com""#),
    ],
};

const SLACK: Samples = Samples {
    scheme: "slack",
    headers: &[],
    event_header: None,
    envelope: r#"{"team_id":"T0SAMPLE","api_app_id":"A0SAMPLE","event":{"type":"$event",$members,
        "event_ts":"$seconds.000100"},"type":"event_callback","event_id":"Ev$hex",
        "event_time":$seconds}"#,
    events: &[
        (
            "message",
            r#""channel":"C0SAMPLE","channel_type":"channel","user":"U0ANN","text":"Tea is ready.",
            "ts":"$seconds.000100""#,
        ),
        (
            "app_mention",
            r#""channel":"C0SAMPLE","user":"U0ANN","text":"<@U0BOT> is the tea ready?",
            "ts":"$seconds.000100""#,
        ),
        (
            "reaction_added",
            r#""user":"U0ANN","reaction":"tea","item_user":"U0BOT",
            "item":{"type":"message","channel":"C0SAMPLE","ts":"$seconds.000050"}"#,
        ),
        (
            "member_joined_channel",
            r#""user":"U0ANN","channel":"C0SAMPLE","channel_type":"C","team":"T0SAMPLE""#,
        ),
        ("app_home_opened", r#""user":"U0ANN","channel":"D0SAMPLE","tab":"home""#),
    ],
};

macro_rules! subscription {
    ($status:literal) => {
        concat!(
            r#""id":"sub_$hex","object":"subscription","cancel_at_period_end":false,
            "items":{"object":"list","data":[{"price":{"id":"price_sample"},"quantity":1}]},"#,
            $status
        )
    };
}

const STRIPE: Samples = Samples {
    scheme: "stripe",
    headers: &[("user-agent", "Stripe/1.0 (+https://stripe.com/docs/webhooks)")],
    event_header: None,
    envelope: r#"{"id":"evt_$hex","object":"event","api_version":"2022-11-15","created":$seconds,
        "data":{"object":{$members,"customer":"cus_sample","currency":"usd","metadata":{}}},
        "livemode":false,"pending_webhooks":1,"request":{"id":null,"idempotency_key":null},
        "type":"$event"}"#,
    events: &[
        (
            "payment_intent.succeeded",
            r#""id":"pi_$hex","object":"payment_intent","amount":2000,"amount_received":2000,
            "status":"succeeded""#,
        ),
        (
            "payment_intent.payment_failed",
            r#""id":"pi_$hex","object":"payment_intent","amount":2000,"amount_received":0,
            "status":"requires_payment_method","last_payment_error":{"code":"card_declined"}"#,
        ),
        (
            "checkout.session.completed",
            r#""id":"cs_test_$hex","object":"checkout.session","amount_total":2000,"mode":"payment",
            "client_reference_id":"order-1","payment_intent":"pi_$hex","payment_status":"paid",
            "status":"complete""#,
        ),
        (
            "charge.succeeded",
            r#""id":"ch_$hex","object":"charge","amount":2000,"amount_refunded":0,"paid":true,
            "payment_intent":"pi_$hex","refunded":false,"status":"succeeded""#,
        ),
        (
            "charge.refunded",
            r#""id":"ch_$hex","object":"charge","amount":2000,"amount_refunded":2000,"paid":true,
            "payment_intent":"pi_$hex","refunded":true,"status":"succeeded""#,
        ),
        (
            "invoice.paid",
            r#""id":"in_$hex","object":"invoice","amount_due":2000,"amount_paid":2000,
            "subscription":"sub_sample","status":"paid""#,
        ),
        (
            "invoice.payment_failed",
            r#""id":"in_$hex","object":"invoice","amount_due":2000,"amount_paid":0,
            "attempt_count":1,"subscription":"sub_sample","status":"open""#,
        ),
        ("customer.subscription.created", subscription!(r#""status":"active""#)),
        ("customer.subscription.updated", subscription!(r#""status":"past_due""#)),
        ("customer.subscription.deleted", subscription!(r#""status":"canceled""#)),
    ],
};
