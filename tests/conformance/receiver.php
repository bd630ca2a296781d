<?php
// Verifies /FORMAT as its senders' customers do, and appends what it takes to the file LOG.

$secret = getenv('SECRET');
$body = file_get_contents('php://input');
$path = parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH);
$headers = array_change_key_case(getallheaders());
$message = json_decode($body, true);
$standardText = fn() => "{$headers['webhook-id']}.{$headers['webhook-timestamp']}.$body";

$signed = match (explode('/', $path)[1]) {
    'standard', 'papercups' => in_array(
        'v1,' . base64_encode(hash_hmac('sha256', $standardText(), base64_decode(substr($secret, 6)), true)),
        explode(' ', $headers['webhook-signature']),
        true,
    ),
    'ed25519' => sodium_crypto_sign_verify_detached(
        base64_decode(substr($headers['webhook-signature'], 4)),
        $standardText(),
        base64_decode(substr(getenv('PUBLIC_KEY'), 5)),
    ),
    'comapi' => $headers['x-comapi-signature'] === hash_hmac('sha1', $body, $secret),
    'channelx' => $headers['x-channelx-signature'] === 'sha256=' . hash_hmac('sha256', "{$headers['x-channelx-timestamp']}.$body", $secret),
    'solidscale' => $headers['x-webhook-signature'] === 'sha256=' . hash_hmac('sha256', json_encode($message), $secret),
    'channelio' => ($_GET['token'] ?? null) === $secret,
};
$challenge = ($message['event'] ?? null) === 'webhook:verify'
    ? $message['payload']
    : $message['challenge'] ?? $message['data']['challenge'] ?? $message['payload']['challenge'] ?? $message['entity']['challenge'] ?? null;

if (!$signed) {
    http_response_code(401);
} elseif ($challenge) {
    echo json_encode($challenge);
} else {
    // -0.0 is written as -0, which is read as 0, so PHP takes two rounds to settle.
    $once = json_encode($message);
    $entry = ['path' => $path, 'body' => $body, 'rewritten' => $once, 'settled' => json_encode(json_decode($once, true))];
    file_put_contents(getenv('LOG'), json_encode($entry) . "\n", FILE_APPEND);
}
