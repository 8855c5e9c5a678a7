<?php
// Creates the file `holding`, and responds once the file `release` exists.
touch('holding');
while (!file_exists('release')) {
    usleep(10000);
}
