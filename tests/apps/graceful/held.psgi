# Creates the file `holding`, and responds once the file `release` exists.
sub {
    open my $file, '>', 'holding';
    select undef, undef, undef, 0.01 until -e 'release';
    return [200, ['Content-Length' => 0], []];
}
