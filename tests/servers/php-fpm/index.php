<?php
// The app for php-fpm.

if ($_SERVER['REQUEST_METHOD'] === 'POST') {
    file_get_contents('php://input');
    usleep(50000);
}
$body = (string) getmypid();
header('Content-Length: ' . strlen($body));
echo $body;
