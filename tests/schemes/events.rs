//! Bodies that resemble each sender's, as far as a delivery's identity depends on them.

use axum::Router;
use axum::body::Bytes;
use http::Request;

use crate::support::*;

/// What became of a delivery that was not refused.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fate {
    New,
    Flagged,
    Duplicate,
}

pub async fn fate(app: &Router, request: &Request<Bytes>) -> Fate {
    let reply = send(app, request).await;
    match (reply.code(), reply.header("seen")) {
        ("ok", "false") => Fate::New,
        ("ok", "true") => Fate::Flagged,
        ("duplicate-delivery", _) => Fate::Duplicate,
        _ => panic!("{reply:?}"),
    }
}

/// An unsigned delivery. The event's number stands for `@`, and the attempt's for `#`.
pub fn delivery(scheme: &str, event: usize, attempt: usize) -> Request<Bytes> {
    let body = match scheme {
        "0xpay-webhook" => r#"{"id":"@","kind":"Replenish","status":"Done"}"#,
        "adyen" => r#"{"notificationItems":[{"NotificationRequestItem":{"pspReference":"@"}}]}"#,
        "alipay" => "notify_id=@&notify_time=#",
        "apple-app-store" => {
            let claims = serde_json::json!({ "notificationUUID": event.to_string() });
            &pki::unsigned_notification(&pki::APPLE[..2], &claims)
        }
        "adyen-header" => r#"{"type":"transfer.updated","timestamp":"2023","data":{"id":"@"}}"#,
        "aws-sns" => r#"{"MessageId":"@"}"#,
        "bitpay" => r#"{"event":{"name":"invoice_paid"},"data":{"id":"@","currentTime":#}}"#,
        "figma" => r#"{"retries":#,"file_key":"@"}"#,
        "paystack" => r#"{"event":"charge.success","data":{"reference":"@"}}"#,
        "vonage-sms" | "vonage-sms-md5" => "messageId=1&status=@&nonce=#",
        "wise" => r#"{"data":{"resource":{"id":@}},"sent_at":#}"#,
        "binance-pay" => r#"{"bizType":"PAY_REFUND","bizIdStr":"1","bizStatus":"DONE","data":"@"}"#,
        "braintree" => "bt_payload=PG5v@",
        "circle" => r#"{"notificationId":"@"}"#,
        "customer-io" => r#"{"event_id":"@"}"#,
        "gocardless" => r##"{"events":[{"id":"EV@"}],"meta":{"webhook_id":"WB#"}}"##,
        "google-pubsub" => r#"{"deliveryAttempt":#,"message":{"messageId":"@"}}"#,
        "heroku" => r#"{"webhook_metadata":{"attempt":{"id":#},"event":{"id":"@"}}}"#,
        "klaviyo" => r#"{"data":[{"external_id":"@","topic":"opened"}]}"#,
        "midtrans" => r#"{"order_id":"@","status_code":"200","gross_amount":"1.00"}"#,
        "notion" => r#"{"id":"@","attempt_number":#}"#,
        "persona" | "telnyx" => r#"{"data":{"id":"@"},"meta":{"attempt":#}}"#,
        "btcpay" => r##"{"deliveryId":"@-#","originalDeliveryId":"@-0"}"##,
        "calendly" => r#"{"event":"invitee.created","created_at":"2023","payload":{"uri":"@"}}"#,
        "coinbase-commerce" => r##"{"id":"@-#","attempt_number":#,"event":{"id":"@"}}"##,
        "discord" => r#"{"application_id":"7","type":1,"event":{"timestamp":"2023","data":@}}"#,
        "docusign" => r#"{"retryCount":#,"generatedDateTime":"2023","data":{"envelopeId":"@"}}"#,
        "hubspot" => {
            r#"[{"eventId":1,"attemptNumber":#},{"eventId":1,"attemptNumber":#,"objectId":@}]"#
        }
        "intercom" => r#"{"id":"notif_@","delivery_attempts":#}"#,
        "line" => r#"{"events":[{"webhookEventId":"@","deliveryContext":#}]}"#,
        "mandrill" | "plivo" | "twilio" | "twilio-shared-key" => "event=@",
        "mux" => r#"{"id":"@","attempts":[#]}"#,
        "paddle" | "slack" | "square" | "typeform" => r#"{"event_id":"@"}"#,
        "pagerduty" => r#"{"event":{"id":"@"}}"#,
        "sendgrid" => r#"[{"sg_event_id":"same","email":"@"}]"#,
        "stripe" => r#"{"id":"evt_@","api_version":"A","pending_webhooks":#}"#,
        "ebay" => r#"{"notification":{"notificationId":"@","publishAttemptCount":#}}"#,
        "fireblocks-legacy" => r#"{"type":"TRANSACTION_CREATED","timestamp":@}"#,
        "okta" | "tally" => r#"{"eventId":"@"}"#,
        "revenuecat" => r#"{"event":{"id":"@"}}"#,
        "tiktok-shop" => r#"{"tts_notification_id":"@"}"#,
        "usps" => r#"{"timestamp":"2023","payload":"@"}"#,
        "wix" => r#"{"data":"@","iat":#}"#,
        "zoom" => r#"{"event":"meeting.started","event_ts":1,"payload":{"id":@}}"#,
        _ => r#"{"id":"@"}"#,
    };
    let kind = sample::content_type(body);
    let target =
        if scheme == "mercadopago" { format!("/hook?data.id={event}") } else { "/hook".into() };
    let body = body.replace('@', &event.to_string()).replace('#', &attempt.to_string());
    with_header(request("POST", &target, body), "content-type", kind)
}

/// An unsigned multipart delivery with one field.
pub fn mail(boundary: &str, text: &str) -> Request<Bytes> {
    let part = r#"Content-Disposition: form-data; name="body-plain""#;
    let body = format!("--{boundary}\r\n{part}\r\n\r\n{text}\r\n--{boundary}--\r\n");
    let kind = format!("multipart/form-data; boundary=\"{boundary}\"");
    with_header(request("POST", "/hook", body), "content-type", &kind)
}
