# Creates the file `holding`, and responds once the file `release` exists.
run(lambda do |_env|
  File.write('holding', '')
  sleep 0.01 until File.exist?('release')
  [200, { 'content-length' => '0' }, []]
end)
